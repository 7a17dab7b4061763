//! Signing transactions, handing them to nodes, and learning how they ended.
//!
//! A submission applies at most once however many nodes get it, so it is offered until its outcome
//! is known. It is signed anew only when it is attested that it never applied and never will.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use quorate_engine::{Error, ErrorKind, Result};
use rand::RngExt;

use super::Handle;
use super::ask::{Belief, HOLD, Route};
use crate::ids::{KeyspaceId, NodeId};
use crate::runtime::{Link, Operation, Refusal, Service};
use crate::voting::message::{Ask, Request};
use crate::voting::query::{Answer, Fate, Query, Subject};
use crate::voting::submission::{
    AbortReason, Contents, Submission, SubmissionId, Update, Verdict, check_right,
};

/// For how many rounds a submission stands, and its outcome is kept, if its caller waits for it.
const SHORT_LIFE: u64 = 1 << 16;
/// The same if it may wait for a long time, or be asked about later.
const LONG_LIFE: u64 = 1 << 24;
/// How long a round that a node claimed will do to count a life from.
const CLAIM_LIFE: Duration = Duration::from_secs(2);
const BYTES_PER_MICROSECOND: usize = 10;

/// What has become of a submitted transaction.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum TransactionStatus {
    /// The node that was asked has not seen it decided.
    Pending,
    /// It has its place in the order that all members commit.
    Committed,
    /// It changed nothing, and never will.
    Aborted(AbortReason),
}

impl AbortReason {
    pub(super) fn error(self) -> Error {
        let kind = match self {
            Self::Conflict | Self::KeyReplaced | Self::Expired => ErrorKind::Conflict,
            Self::Revoked => ErrorKind::NotPermitted,
            Self::KeyspaceDropped => ErrorKind::NotFound,
        };
        Error::new(kind, format!("the transaction aborted: {self}"))
    }
}

impl Handle {
    /// Asks one node how a submitted transaction stands.
    pub async fn status(&self, id: SubmissionId) -> Result<TransactionStatus> {
        let operation = self.link.cluster_operation();
        let mut route = Route::new(self, &operation);
        loop {
            let ask = route.request(Query::new(Subject::Outcome(id)), Duration::ZERO);
            match route
                .ask(ask, Belief::Attested)
                .await?
                .map(|reply| reply.answer)
            {
                Some(Answer::Outcome(Fate::Pending)) => return Ok(TransactionStatus::Pending),
                Some(Answer::Outcome(fate)) => return Ok(status(&verdicts(&operation, fate, 1)?)),
                other => route.retry_elsewhere(other.is_some()).await?,
            }
        }
    }

    /// Waits until a submitted transaction is decided, or the timeout has passed.
    pub async fn wait(&self, id: SubmissionId) -> Result<TransactionStatus> {
        let operation = self.link.cluster_operation();
        match self.see_through(&operation, id, None).await {
            Ok(fate) => Ok(status(&verdicts(&operation, fate, 1)?)),
            Err(error) if error.kind() == ErrorKind::Unavailable => Ok(TransactionStatus::Pending),
            Err(error) => Err(error),
        }
    }

    /// Returns once one node has the transaction on its disk.
    pub(super) async fn entrust(&self, update: Update) -> Result<SubmissionId> {
        let operation = self.link.cluster_operation();
        let (id, submission) = self.sign(&operation, vec![update], LONG_LIFE).await?;
        let mut route = Route::new(self, &operation);
        loop {
            let ask = Ask {
                submission: Some(submission.clone()),
                is_entrusted: true,
                ..route.request(Query::new(Subject::Round), Duration::ZERO)
            };
            if route.ask(ask, Belief::Unchecked).await?.is_some() {
                return Ok(id);
            }
            operation.set_in_doubt(route.may_have_acted);
            operation
                .retry()
                .await
                .map_err(|error| route.qualify(error))?;
        }
    }

    /// Has all of `updates` decided, under one signature.
    pub(super) async fn decide(&self, updates: Vec<Update>) -> Result<Vec<Verdict>> {
        let (operation, count) = (self.link.cluster_operation(), updates.len());
        let life = if self.is_connected() {
            SHORT_LIFE
        } else {
            LONG_LIFE
        };
        let (id, submission) = self.sign(&operation, updates, life).await?;
        let fate = self.see_through(&operation, id, Some(submission)).await?;
        verdicts(&operation, fate, count)
    }

    /// The names of the keyspaces that `update` uses, if this client has the rights for it.
    pub(super) fn names(&self, update: &Update) -> Result<BTreeMap<KeyspaceId, String>> {
        let (catalog, credential) = (self.link.catalog(), self.link.credential());
        let mut names = BTreeMap::new();
        for (right, keyspace) in BTreeSet::from_iter(update.rights()) {
            let name = &catalog.keyspace(keyspace)?.name;
            check_right(&credential.principal, right, name)?;
            names.insert(keyspace, name.clone());
        }
        Ok(names)
    }

    async fn sign(
        &self,
        operation: &Operation,
        updates: Vec<Update>,
        life: u64,
    ) -> Result<(SubmissionId, Submission)> {
        let mut names = BTreeMap::new();
        for update in &updates {
            names.append(&mut self.names(update)?);
        }
        let contents = Contents {
            expires: self.recent_round(operation).await?.saturating_add(life),
            nonce: self.link.random(|random| random.random()),
            names,
            updates,
        };
        Ok(Submission::sign(&contents, &self.link.credential()))
    }

    /// If a node lies about it, the submission expires at once or is remembered for too long.
    async fn recent_round(&self, operation: &Operation) -> Result<u64> {
        let mut route = Route::new(self, operation);
        loop {
            {
                let (hints, now) = (self.shared.hints.lock(), self.link.clock().uptime);
                if let Some((round, _)) =
                    hints.claimed_round.filter(|&(_, at)| now < at + CLAIM_LIFE)
                {
                    return Ok(round.max(hints.believed_round));
                }
            }
            let ask = route.request(Query::new(Subject::Round), Duration::ZERO);
            if route.ask(ask, Belief::Unchecked).await?.is_none() {
                operation.retry().await?;
            }
        }
    }

    async fn see_through(
        &self,
        operation: &Operation,
        id: SubmissionId,
        submission: Option<Submission>,
    ) -> Result<Fate> {
        let bytes = submission.as_ref().map_or(0, Submission::bytes);
        let hold = HOLD + Duration::from_micros((bytes / BYTES_PER_MICROSECOND) as u64);
        let mut route = Route::new(self, operation);
        let mut holder = None;
        loop {
            let node = route.node();
            let ask = Ask {
                submission: submission.clone().filter(|_| holder != Some(node)),
                ..route.request(Query::new(Subject::Outcome(id)), hold)
            };
            let answer = route.ask(ask, Belief::Attested).await?;
            operation.set_in_doubt(route.may_have_acted && submission.is_some());
            match answer.map(|reply| reply.answer) {
                Some(Answer::Outcome(Fate::Pending)) => {
                    // A node's own client stays with it in the field: others may be out of reach.
                    let stays = self.link.local_node() == Some(node) && !self.is_connected();
                    if holder.replace(node) == Some(node) && !stays {
                        let why = "has the transaction, but its vote has not ended".into();
                        operation.blame(node, Refusal::NotReady(why));
                        route.move_on();
                        holder = None;
                    }
                    if operation.time_left() < HOLD {
                        operation.retry().await?;
                    }
                }
                Some(Answer::Outcome(fate)) => return Ok(fate),
                other => {
                    holder = None;
                    let retried = route.retry_elsewhere(other.is_some()).await;
                    retried.map_err(|error| route.qualify(error))?;
                }
            }
        }
    }
}

fn verdicts(operation: &Operation, fate: Fate, count: usize) -> Result<Vec<Verdict>> {
    match fate {
        Fate::Decided(verdicts) if verdicts.len() >= count => Ok(verdicts),
        Fate::Expired => Ok(vec![Verdict::Aborted(AbortReason::Expired); count]),
        _ => Err(operation.error(
            ErrorKind::NotFound,
            "the cluster no longer remembers how the transaction ended",
        )),
    }
}

fn status(verdicts: &[Verdict]) -> TransactionStatus {
    match verdicts.first() {
        Some(&Verdict::Aborted(reason)) => TransactionStatus::Aborted(reason),
        _ => TransactionStatus::Committed,
    }
}

/// The submissions that `node` had committed, and rolled back to follow the other members.
pub async fn undone(link: &Link, node: NodeId) -> Result<Vec<SubmissionId>> {
    let operation = link.cluster_operation();
    loop {
        let mut round = operation.round(Service::Voting);
        round.ask(node, &Request::Undone);
        if let Some((_, undone)) = round.next().await {
            return Ok(undone);
        }
        operation.retry().await?;
    }
}
