//! Signing transactions, handing them to nodes, and learning how they ended.
//!
//! A submission applies at most once however many nodes get it, so it is resent until its outcome
//! is known. It is signed anew only when it is attested that it never applied and never will.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use quorate_engine::{Error, ErrorKind, Result};
use rand::RngExt;

use super::route::{Belief, HOLD, Router};
use crate::ids::{KeyspaceId, NodeId};
use crate::runtime::{Link, Operation, Refusal};
use crate::voting::message::{Ask, Undone};
use crate::voting::query::{Answer, Outcome, Query, Subject};
use crate::voting::submission::{
    AbortReason, Contents, Submission, SubmissionId, Update, Verdict, check_right,
};

/// How long a submission may apply, and its outcome is kept, if its caller waits for it.
const SHORT_LIFETIME_ROUNDS: u64 = 1 << 16;
/// The same if it may wait for a long time, or be asked about later.
const LONG_LIFETIME_ROUNDS: u64 = 1 << 24;
/// A node may hold a request one more microsecond for each so many bytes of its submission.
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

/// Asks one node how a submitted transaction stands.
pub(super) async fn status(router: &Router, id: SubmissionId) -> Result<TransactionStatus> {
    let operation = router.link().cluster_operation();
    let mut route = router.route(&operation);
    loop {
        let ask = Ask::new(Query::new(Subject::Outcome(id)), Duration::ZERO);
        match route
            .ask(ask, Belief::Attested)
            .await?
            .map(|reply| reply.answer)
        {
            Some(Answer::Outcome(Outcome::Pending)) => return Ok(TransactionStatus::Pending),
            Some(Answer::Outcome(outcome)) => {
                return Ok(status_of(&verdicts(&operation, outcome, 1)?));
            }
            other => route.retry_elsewhere(other.is_some()).await?,
        }
    }
}

/// Waits until a submitted transaction is decided, or the timeout has passed.
pub(super) async fn wait(router: &Router, id: SubmissionId) -> Result<TransactionStatus> {
    let operation = router.link().cluster_operation();
    match await_outcome(router, &operation, id, None).await {
        Ok(outcome) => Ok(status_of(&verdicts(&operation, outcome, 1)?)),
        Err(error) if error.kind() == ErrorKind::Unavailable => Ok(TransactionStatus::Pending),
        Err(error) => Err(error),
    }
}

/// Returns once one node has the transaction on its disk.
pub(super) async fn submit_durably(router: &Router, update: Update) -> Result<SubmissionId> {
    let operation = router.link().cluster_operation();
    let (id, submission) = sign(router, &operation, vec![update], LONG_LIFETIME_ROUNDS).await?;
    let mut route = router.route(&operation);
    loop {
        let ask = Ask {
            submission: Some(submission.clone()),
            is_durable: true,
            ..Ask::new(Query::new(Subject::Round), Duration::ZERO)
        };
        if route.ask(ask, Belief::Unchecked).await?.is_some() {
            return Ok(id);
        }
        operation.set_in_doubt(route.may_have_acted());
        operation
            .retry()
            .await
            .map_err(|error| route.qualify(error))?;
    }
}

/// Has all of `updates` decided, under one signature.
pub(super) async fn decide(router: &Router, updates: Vec<Update>) -> Result<Vec<Verdict>> {
    let (operation, count) = (router.link().cluster_operation(), updates.len());
    let lifetime = if router.is_connected() {
        SHORT_LIFETIME_ROUNDS
    } else {
        LONG_LIFETIME_ROUNDS
    };
    let (id, submission) = sign(router, &operation, updates, lifetime).await?;
    let outcome = await_outcome(router, &operation, id, Some(submission)).await?;
    verdicts(&operation, outcome, count)
}

/// The names of the keyspaces that `update` uses, if this client has the rights for it.
pub(super) fn names(link: &Link, update: &Update) -> Result<BTreeMap<KeyspaceId, String>> {
    let (catalog, credential) = (link.catalog(), link.credential());
    let mut names = BTreeMap::new();
    for (right, keyspace) in BTreeSet::from_iter(update.rights()) {
        let name = &catalog.keyspace(keyspace)?.name;
        check_right(&credential.principal, right, name)?;
        names.insert(keyspace, name.clone());
    }
    Ok(names)
}

async fn sign(
    router: &Router,
    operation: &Operation,
    updates: Vec<Update>,
    lifetime: u64,
) -> Result<(SubmissionId, Submission)> {
    let mut all_names = BTreeMap::new();
    for update in &updates {
        all_names.append(&mut names(router.link(), update)?);
    }
    let contents = Contents {
        expires: recent_round(router, operation)
            .await?
            .saturating_add(lifetime),
        nonce: router.link().random(|random| random.random()),
        names: all_names,
        updates,
    };
    Ok(Submission::sign(&contents, &router.link().credential()))
}

/// The round to count a lifetime from. If a node lies about it, the submission expires at once or
/// is remembered for too long.
async fn recent_round(router: &Router, operation: &Operation) -> Result<u64> {
    let mut route = router.route(operation);
    loop {
        if let Some(round) = router.hints().recent_round(router.link().clock().uptime) {
            return Ok(round);
        }
        let ask = Ask::new(Query::new(Subject::Round), Duration::ZERO);
        if route.ask(ask, Belief::Unchecked).await?.is_none() {
            operation.retry().await?;
        }
    }
}

/// Asks for the outcome until there is one. Each new node that is asked is given `submission`.
async fn await_outcome(
    router: &Router,
    operation: &Operation,
    id: SubmissionId,
    submission: Option<Submission>,
) -> Result<Outcome> {
    let bytes = submission.as_ref().map_or(0, Submission::bytes);
    let hold = HOLD + Duration::from_micros((bytes / BYTES_PER_MICROSECOND) as u64);
    let mut route = router.route(operation);
    let mut holder = None;
    loop {
        let node = route.node();
        let ask = Ask {
            submission: submission.clone().filter(|_| holder != Some(node)),
            ..Ask::new(Query::new(Subject::Outcome(id)), hold)
        };
        let answer = route.ask(ask, Belief::Attested).await?;
        operation.set_in_doubt(route.may_have_acted() && submission.is_some());
        match answer.map(|reply| reply.answer) {
            Some(Answer::Outcome(Outcome::Pending)) => {
                // An epidemic client stays with its local node, since others may be out of reach.
                let stays = router.link().local_node() == Some(node) && !router.is_connected();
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
            Some(Answer::Outcome(outcome)) => return Ok(outcome),
            other => {
                holder = None;
                let retried = route.retry_elsewhere(other.is_some()).await;
                retried.map_err(|error| route.qualify(error))?;
            }
        }
    }
}

fn verdicts(operation: &Operation, outcome: Outcome, count: usize) -> Result<Vec<Verdict>> {
    match outcome {
        Outcome::Decided(verdicts) if verdicts.len() >= count => Ok(verdicts),
        Outcome::Expired => Ok(vec![Verdict::Aborted(AbortReason::Expired); count]),
        _ => Err(operation.error(
            ErrorKind::NotFound,
            "the cluster no longer remembers how the transaction ended",
        )),
    }
}

fn status_of(verdicts: &[Verdict]) -> TransactionStatus {
    match verdicts.first() {
        Some(&Verdict::Aborted(reason)) => TransactionStatus::Aborted(reason),
        _ => TransactionStatus::Committed,
    }
}

/// The submissions that `node` had committed, and rolled back to follow the other members.
pub async fn undone(link: &Link, node: NodeId) -> Result<Vec<SubmissionId>> {
    let operation = link.cluster_operation();
    operation.call_until_answered(node, Undone).await
}
