//! Putting a query to one node after another, and checking the signatures on the answer.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use quorate_engine::{Error, ErrorKind, Result};
use rand::RngExt;

use super::ReadMode;
use super::hints::{Hints, member_after};
use crate::catalog::{Catalog, Style};
use crate::ids::NodeId;
use crate::runtime::{Link, Operation, Refusal};
use crate::voting::message::{Ask, AskReply};
use crate::voting::query::{Answer, Outcome, Query, Statement, Subject};

/// How long a node may hold a request back before the client looks elsewhere.
pub(super) const HOLD: Duration = Duration::from_millis(400);
/// How long a read waits for a node to reach the last round that this client saw.
const CATCH_UP_HOLD: Duration = Duration::from_millis(100);
/// On top of the hold: for the node's signatures, and the way there and back.
const SLACK: Duration = Duration::from_millis(450);

/// Whether an answer from another process needs signatures.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Belief {
    /// It does, since the answer is acted on as it is.
    Attested,
    /// It does not, since a false answer can only make a transaction abort.
    Unchecked,
}

/// What all of a handle's calls share: the link, the client's tolerance, and what it has learned.
#[derive(Clone)]
pub(super) struct Router {
    link: Link,
    tolerance: Option<usize>,
    hints: Arc<Hints>,
}

impl Router {
    pub(super) fn new(link: Link, tolerance: Option<usize>) -> Self {
        Self {
            link,
            tolerance,
            hints: Arc::default(),
        }
    }

    pub(super) fn with_timeout(&self, timeout: Duration) -> Self {
        self.with_link(self.link.with_timeout(timeout))
    }

    pub(super) fn with_link(&self, link: Link) -> Self {
        Self {
            link,
            ..self.clone()
        }
    }

    pub(super) fn link(&self) -> &Link {
        &self.link
    }

    pub(super) fn hints(&self) -> &Hints {
        &self.hints
    }

    pub(super) fn is_connected(&self) -> bool {
        self.link.catalog().style() == Style::Connected
    }

    /// A route that starts at the local node, or else at the last relay that served well.
    pub(super) fn route<'a>(&'a self, operation: &'a Operation) -> Route<'a> {
        Route {
            router: self,
            operation,
            node: self.link.local_node().or(self.hints.relay()),
            may_have_acted: false,
            was_forbidden: false,
        }
    }
}

/// One call's way from node to node.
pub(super) struct Route<'a> {
    router: &'a Router,
    operation: &'a Operation,
    node: Option<NodeId>,
    may_have_acted: bool,
    /// Whether a node has said that the caller lacks the right. One node alone may be lying.
    was_forbidden: bool,
}

impl Route<'_> {
    pub(super) fn starting_at(self, node: NodeId) -> Self {
        Self {
            node: Some(node),
            ..self
        }
    }

    /// Whether a node may have acted on any request so far.
    pub(super) fn may_have_acted(&self) -> bool {
        self.may_have_acted
    }

    /// The node that the next request goes to.
    pub(super) fn node(&mut self) -> NodeId {
        let (catalog, link) = (self.operation.catalog(), &self.router.link);
        let is_known =
            |id: &NodeId| catalog.members.contains_key(id) || link.local_node() == Some(*id);
        let node = self.node.filter(is_known).unwrap_or_else(|| {
            let mut voters: Vec<NodeId> = catalog.voters().map(|(id, _)| id).collect();
            let first = link.random(|random| random.random_range(0..voters.len().max(1)));
            voters.rotate_left(first);
            let preferred = link.by_preference(&voters);
            preferred.first().copied().unwrap_or_default()
        });
        *self.node.insert(node)
    }

    pub(super) fn move_on(&mut self) {
        let (node, catalog) = (self.node(), self.operation.catalog());
        self.node = member_after(&catalog, Some(node));
        self.router.hints.avoid(node);
    }

    /// Asks one node once. If that is of no use, the next request goes to another.
    pub(super) async fn ask(&mut self, mut ask: Ask, belief: Belief) -> Result<Option<AskReply>> {
        let (router, operation, node) = (self.router, self.operation, self.node());
        let catalog = operation.catalog();
        let is_local = router.link.local_node() == Some(node);
        if belief == Belief::Attested && !is_local && !ask.is_tentative {
            let liars = router.tolerance.unwrap_or(catalog.default_tolerance());
            ask.signatures = liars.saturating_add(1).min(catalog.voters().count());
        }
        let needed = ask.signatures;
        let query = (needed > 0).then(|| ask.query.digest());
        ask.hold = ask.hold.min(operation.time_left() / 2);
        let mut fanout = operation.fanout();
        fanout.wait_at_least(ask.hold + SLACK);
        fanout.send(node, ask);
        let answer = fanout.next_answer().await;
        // A node may refuse after it has taken a submission: for want of signatures, or to deceive.
        match &answer {
            Some((_, Err(Refusal::Unreachable(_)))) => {}
            Some((_, Err(Refusal::NotPermitted(_)))) => self.was_forbidden = true,
            _ => self.may_have_acted = true,
        }
        let reply = match answer {
            Some((_, Ok(reply))) => reply,
            Some((_, Err(Refusal::NotPermitted(why)))) if is_local => {
                return Err(operation.error(ErrorKind::NotPermitted, why));
            }
            Some((_, Err(Refusal::Stale))) if is_local => return Ok(None),
            _ => {
                self.move_on();
                return Ok(None);
            }
        };
        let is_newer = reply.epoch > catalog.epoch;
        let says_nothing = matches!(
            reply.answer,
            Answer::Outcome(Outcome::Pending) | Answer::Gone
        );
        if let Some(query) = query.filter(|_| !says_nothing) {
            let statement = Statement::new(catalog.cluster, query, reply.round, &reply.answer);
            if !is_signed(statement, &reply, &catalog, needed) {
                let unsigned =
                    || Refusal::NotReady("gave an answer that too few had signed".into());
                operation.blame(node, if is_newer { Refusal::Stale } else { unsigned() });
                self.move_on();
                return Ok(None);
            }
        }
        let is_believed = belief == Belief::Attested && !says_nothing && (is_local || needed > 0);
        self.learn(node, &reply, is_believed);
        Ok(Some(reply))
    }

    /// Asks one node once for what `mode` allows.
    pub(super) async fn read(
        &mut self,
        subject: Subject,
        mode: ReadMode,
        belief: Belief,
    ) -> Result<Option<AskReply>> {
        let link = &self.router.link;
        let is_fresh = mode == ReadMode::Fresh && belief == Belief::Attested;
        let fresh = is_fresh.then(|| link.random(|random| random.random()));
        let backoff = 1 << (self.operation.attempts() / 4).min(4);
        let hold = if is_fresh {
            HOLD * backoff
        } else {
            CATCH_UP_HOLD
        };
        let ask = Ask {
            is_tentative: mode == ReadMode::Tentative,
            not_before: self.router.hints.believed_round(),
            ..Ask::new(Query { subject, fresh }, hold)
        };
        self.ask(ask, belief).await
    }

    /// Marks the error of a write as in doubt, unless the refusals so far settle that it is not.
    pub(super) fn qualify(&self, error: Error) -> Error {
        match self.was_forbidden && error.kind() != ErrorKind::NotPermitted {
            true => error.in_doubt(),
            false => error,
        }
    }

    /// Ends an attempt whose answer was of no use.
    pub(super) async fn retry_elsewhere(&mut self, was_answered: bool) -> Result<()> {
        if was_answered {
            let node = self.node();
            let why = Refusal::NotReady("gave an answer that made no sense".into());
            self.operation.blame(node, why);
            self.move_on();
        }
        self.operation.retry().await
    }

    fn learn(&self, node: NodeId, reply: &AskReply, is_believed: bool) {
        let link = &self.router.link;
        let (hints, uptime) = (&self.router.hints, link.clock().uptime);
        if !is_believed {
            return hints.note_claimed(reply.round, node, uptime);
        }
        // Going straight to the sequencer saves a hop, and a check of the signature.
        let choices = Vec::from_iter(reply.sequencer.into_iter().chain([node]));
        let relay = link.by_preference(&choices).first().copied();
        hints.note_believed(reply.round, relay, uptime);
        if reply.epoch > link.catalog().epoch {
            let refresher = link.clone();
            link.spawn(async move { refresher.refresh_if_idle().await });
        }
    }
}

/// Whether `needed` different voters have signed. Each voter's first signature is the only one
/// tried.
fn is_signed(statement: Statement, reply: &AskReply, catalog: &Catalog, needed: usize) -> bool {
    let mut tried = BTreeSet::new();
    let mut sound = reply.signatures.iter().filter(|(signer, signature)| {
        let voter = catalog.voters().find(|(id, _)| id == signer);
        voter.is_some_and(|(id, voter)| tried.insert(id) && statement.verify(&voter.key, signature))
    });
    sound.nth(needed.saturating_sub(1)).is_some()
}
