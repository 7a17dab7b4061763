//! Putting a query to one node after another, and checking the signatures on the answer.

use std::collections::BTreeSet;
use std::time::Duration;

use quorate_engine::{Error, ErrorKind, Result};
use rand::RngExt;

use super::{Handle, ReadMode};
use crate::catalog::Catalog;
use crate::ids::NodeId;
use crate::runtime::{Operation, Refusal, Service};
use crate::voting::message::{Ask, Reply, Request};
use crate::voting::query::{Answer, Fate, Query, Statement, Subject};

/// How long a node may hold a request back before the client looks elsewhere.
pub(super) const HOLD: Duration = Duration::from_millis(400);
/// How long a read waits for a node to reach the last round that this client saw.
const CATCH_UP_HOLD: Duration = Duration::from_millis(100);
/// On top of the hold: for the node's signatures, and the way there and back.
const SLACK: Duration = Duration::from_millis(450);

const SUSPICIOUS_CONFLICTS: u32 = 4;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Belief {
    /// The answer is acted on as it is.
    Attested,
    /// A false answer can only make a transaction abort.
    Unchecked,
}

/// One call's way from node to node.
pub(super) struct Route<'a> {
    handle: &'a Handle,
    pub operation: &'a Operation,
    node: Option<NodeId>,
    /// Whether a node may have acted on any request so far.
    pub may_have_acted: bool,
    /// Whether a node has said that the caller lacks the right. One alone may be lying.
    was_forbidden: bool,
}

impl<'a> Route<'a> {
    pub fn new(handle: &'a Handle, operation: &'a Operation) -> Self {
        Self {
            handle,
            operation,
            node: handle
                .link
                .local_node()
                .or(handle.shared.hints.lock().relay),
            may_have_acted: false,
            was_forbidden: false,
        }
    }

    pub fn to(handle: &'a Handle, operation: &'a Operation, node: NodeId) -> Self {
        let node = Some(node);
        Self {
            node,
            ..Self::new(handle, operation)
        }
    }

    /// The node that the next request goes to.
    pub fn node(&mut self) -> NodeId {
        let (catalog, link) = (self.operation.catalog(), &self.handle.link);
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

    pub fn move_on(&mut self) {
        let (node, catalog) = (self.node(), self.operation.catalog());
        let members = catalog.members.keys().copied();
        self.node = (members.clone().find(|&id| id > node)).or(members.min());
        (self.handle.shared.hints.lock().relay).take_if(|relay| *relay == node);
    }

    /// A request with nothing but `query`.
    pub fn request(&self, query: Query, hold: Duration) -> Ask {
        Ask {
            query,
            submission: None,
            is_entrusted: false,
            is_tentative: false,
            signatures: 0,
            hold,
            not_before: 0,
        }
    }

    /// Asks one node once. If that is of no use, the next request goes to another.
    pub async fn ask(&mut self, mut ask: Ask, belief: Belief) -> Result<Option<Reply>> {
        let (handle, operation, node) = (self.handle, self.operation, self.node());
        let catalog = operation.catalog();
        let is_home = handle.link.local_node() == Some(node);
        if belief == Belief::Attested && !is_home && !ask.is_tentative {
            let liars = handle.tolerance.unwrap_or(catalog.default_tolerance());
            ask.signatures = liars.saturating_add(1).min(catalog.voters().count());
        }
        let (needed, query) = (
            ask.signatures,
            (ask.signatures > 0).then(|| ask.query.digest()),
        );
        ask.hold = ask.hold.min(operation.time_left() / 2);
        let mut round = operation.round::<Reply>(Service::Voting);
        round.wait_at_least(ask.hold + SLACK);
        round.ask(node, &Request::Ask(Box::new(ask)));
        let answer = round.next_answer().await;
        // A node may refuse after it has taken a submission: for want of signatures, or to deceive.
        match &answer {
            Some((_, Err(Refusal::Unreachable(_)))) => {}
            Some((_, Err(Refusal::NotPermitted(_)))) => self.was_forbidden = true,
            _ => self.may_have_acted = true,
        }
        let reply = match answer {
            Some((_, Ok(reply))) => reply,
            Some((_, Err(Refusal::NotPermitted(why)))) if is_home => {
                return Err(operation.error(ErrorKind::NotPermitted, why));
            }
            Some((_, Err(Refusal::Stale))) if is_home => return Ok(None),
            _ => {
                self.move_on();
                return Ok(None);
            }
        };
        let is_newer = reply.epoch > catalog.epoch;
        let says_nothing = matches!(reply.answer, Answer::Outcome(Fate::Pending) | Answer::Gone);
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
        self.learn(
            node,
            &reply,
            belief == Belief::Attested && !says_nothing && (is_home || needed > 0),
        );
        Ok(Some(reply))
    }

    /// Asks one node once for what `mode` allows.
    pub async fn read(
        &mut self,
        subject: Subject,
        mode: ReadMode,
        belief: Belief,
    ) -> Result<Option<Reply>> {
        let link = &self.handle.link;
        let is_fresh = mode == ReadMode::Fresh && belief == Belief::Attested;
        let fresh = is_fresh.then(|| link.random(|random| random.random()));
        let slowness = 1 << (self.operation.attempts() / 4).min(4);
        let hold = if is_fresh {
            HOLD * slowness
        } else {
            CATCH_UP_HOLD
        };
        let ask = Ask {
            is_tentative: mode == ReadMode::Tentative,
            not_before: self.handle.shared.hints.lock().believed_round,
            ..self.request(Query { subject, fresh }, hold)
        };
        self.ask(ask, belief).await
    }

    /// Marks the error of a write as in doubt, unless the refusals so far settle that it is not.
    pub fn qualify(&self, error: Error) -> Error {
        match self.was_forbidden && error.kind() != ErrorKind::NotPermitted {
            true => error.in_doubt(),
            false => error,
        }
    }

    /// Ends an attempt whose answer was of no use.
    pub async fn retry_elsewhere(&mut self, was_answered: bool) -> Result<()> {
        if was_answered {
            let node = self.node();
            let why = Refusal::NotReady("gave an answer that made no sense".into());
            self.operation.blame(node, why);
            self.move_on();
        }
        self.operation.retry().await
    }

    fn learn(&self, node: NodeId, reply: &Reply, is_believed: bool) {
        let link = &self.handle.link;
        // Going straight to the sequencer saves a hop, and a check of the signature.
        let choices = Vec::from_iter(reply.sequencer.into_iter().chain([node]));
        let relay = link.by_preference(&choices).first().copied();
        let mut hints = self.handle.shared.hints.lock();
        hints.claimed_round = Some((reply.round, link.clock().uptime));
        if is_believed {
            if hints.conflicts < SUSPICIOUS_CONFLICTS {
                hints.relay = relay;
            }
            hints.believed_round = hints.believed_round.max(reply.round);
        } else {
            hints.relay.get_or_insert(node);
        }
        drop(hints);
        if is_believed && reply.epoch > link.catalog().epoch {
            let refresher = link.clone();
            link.spawn(async move { refresher.refresh_if_idle().await });
        }
    }
}

impl Handle {
    /// A node that serves false or old reads makes every transaction abort, so a run of conflicts
    /// sends the next ones elsewhere.
    pub(super) fn note_ending(&self, is_conflict: bool) {
        let mut hints = self.shared.hints.lock();
        hints.conflicts = if is_conflict {
            hints.conflicts.wrapping_add(1)
        } else {
            0
        };
        if is_conflict && hints.conflicts.is_multiple_of(SUSPICIOUS_CONFLICTS) {
            let catalog = self.link.catalog();
            let members = catalog.members.keys().copied();
            hints.relay = (members.clone().find(|&id| Some(id) > hints.relay)).or(members.min());
        }
    }
}

fn is_signed(statement: Statement, reply: &Reply, catalog: &Catalog, needed: usize) -> bool {
    let mut tried = BTreeSet::new();
    let mut sound = reply.signatures.iter().filter(|(signer, signature)| {
        let voter = catalog.voters().find(|(id, _)| id == signer);
        voter.is_some_and(|(id, voter)| tried.insert(id) && statement.verify(&voter.key, signature))
    });
    sound.nth(needed.saturating_sub(1)).is_some()
}
