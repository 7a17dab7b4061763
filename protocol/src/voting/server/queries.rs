//! Pending queries. Each waits for a barrier, an outcome or an event, and then for signatures.
//!
//! The node that a client asks collects the other voters' signatures, so the client need reach only
//! that node. The node can withhold them, but it cannot make a false answer pass.

use std::collections::BTreeMap;
use std::mem;
use std::time::Duration;

use quorate_engine::Result;

use super::answer::answer;
use super::ledger::Ledger;
use crate::identity::Signature;
use crate::ids::{Digest, NodeId};
use crate::runtime::{Refusal, ReplyTo, Step};
use crate::voting::message::{Ask, AskReply, PeerMessage};
use crate::voting::query::{Answer, Outcome, Query, Statement, Subject};

const MAX_HOLD: Duration = Duration::from_secs(10);
/// How long a node waits for signatures, and how long it owes one for a round still to come.
const SIGNING_TIMEOUT: Duration = Duration::from_millis(400);
const MAX_PENDING: usize = 8192;
const MAX_OWED_PER_MEMBER: usize = 8192;

/// A client's query that has no answer yet.
struct HeldQuery {
    reply_to: ReplyTo<AskReply>,
    ask: Ask,
    query: Digest,
    deadline: Duration,
}

/// An answer that lacks signatures, with the clients that wait for it.
struct Collection {
    statement: Statement,
    reply: AskReply,
    wanted: usize,
    waiting: Vec<ReplyTo<AskReply>>,
    deadline: Duration,
}

/// A request to countersign as of a round that this node has yet to reach.
struct OwedSignature {
    query: Query,
    round: u64,
    deadline: Duration,
}

/// What answering needs of the rest of the server.
pub(crate) struct NodeView<'a> {
    pub(crate) ledger: &'a Ledger,
    pub(crate) sequencer: Option<NodeId>,
    pub(crate) may_sign: bool,
}

impl NodeView<'_> {
    /// A reply as of the ledger's round.
    pub(crate) fn unsigned_reply(&self, answer: Answer) -> AskReply {
        AskReply {
            round: self.ledger.round(),
            answer,
            signatures: Vec::new(),
            epoch: self.ledger.catalog().epoch,
            sequencer: self.sequencer,
        }
    }
}

#[derive(Default)]
pub(crate) struct PendingQueries {
    held: Vec<HeldQuery>,
    /// By query and round.
    collections: BTreeMap<(Digest, u64), Collection>,
    owed: BTreeMap<NodeId, Vec<OwedSignature>>,
    /// The round at which the held queries were last tried.
    served_round: u64,
}

impl PendingQueries {
    pub(crate) fn is_full(&self) -> bool {
        self.held.len() + self.collections.len() >= MAX_PENDING
    }

    /// Answers a query now, or holds it.
    pub(crate) fn take(
        &mut self,
        step: &mut Step,
        node: &NodeView,
        reply_to: ReplyTo<AskReply>,
        ask: Ask,
    ) -> Result<()> {
        let needs_digest = ask.signatures > 0 || ask.query.fresh.is_some();
        let held = HeldQuery {
            reply_to,
            query: if needs_digest {
                ask.query.digest()
            } else {
                Digest::default()
            },
            deadline: step.clock.uptime + ask.hold.min(MAX_HOLD),
            ask,
        };
        self.try_answer(step, node, held)
    }

    /// Tries every held query and owed signature again, if the ledger has moved on.
    pub(crate) fn serve(&mut self, step: &mut Step, node: &NodeView) -> Result<()> {
        if mem::replace(&mut self.served_round, node.ledger.round()) == node.ledger.round() {
            return Ok(());
        }
        for held in mem::take(&mut self.held) {
            self.try_answer(step, node, held)?;
        }
        for (member, owed) in mem::take(&mut self.owed) {
            for owed in owed {
                self.try_sign(step, node, member, owed)?;
            }
        }
        Ok(())
    }

    /// Ends the waits that are over. `obstacle` says why the vote does not move.
    pub(crate) fn expire(
        &mut self,
        step: &mut Step,
        node: &NodeView,
        obstacle: &str,
    ) -> Result<()> {
        let now = step.clock.uptime;
        let over: Vec<_> = (self.held.extract_if(.., |held| held.deadline <= now)).collect();
        for held in over {
            if is_too_early(&held, node.ledger) {
                step.refuse(held.reply_to.ticket(), Refusal::NotReady(obstacle.into()));
            } else {
                self.try_answer(step, node, held)?;
            }
        }
        for (_, collection) in self
            .collections
            .extract_if(.., |_, one| one.deadline <= now)
        {
            let (signed, wanted) = (collection.reply.signatures.len(), collection.wanted);
            let why = format!("could get only {signed} of the {wanted} signatures for its answer");
            for reply_to in collection.waiting {
                step.refuse(reply_to.ticket(), Refusal::NotReady(why.clone()));
            }
        }
        for owed in self.owed.values_mut() {
            owed.retain(|owed| owed.deadline > now);
        }
        Ok(())
    }

    /// Signs this node's own answer for `member`, now or once the round is committed.
    pub(crate) fn countersign(
        &mut self,
        step: &mut Step,
        node: &NodeView,
        member: NodeId,
        (query, round): (Query, u64),
    ) -> Result<()> {
        let deadline = step.clock.uptime + SIGNING_TIMEOUT;
        let owed = OwedSignature {
            query,
            round,
            deadline,
        };
        self.try_sign(step, node, member, owed)
    }

    pub(crate) fn add_signature(
        &mut self,
        step: &mut Step,
        signer: NodeId,
        key: (Digest, u64),
        signature: Signature,
    ) {
        let catalog = step.catalog();
        if let Some(collection) = self.collections.get_mut(&key)
            && let Some((_, member)) = catalog.voters().find(|&(id, _)| id == signer)
            && (collection.reply.signatures.iter()).all(|&(other, _)| other != signer)
            && collection.statement.verify(&member.key, &signature)
        {
            collection.reply.signatures.push((signer, signature));
            if collection.reply.signatures.len() >= collection.wanted {
                for &reply_to in &collection.waiting {
                    step.reply(reply_to, &collection.reply);
                }
                self.collections.remove(&key);
            }
        }
    }

    fn try_answer(&mut self, step: &mut Step, node: &NodeView, held: HeldQuery) -> Result<()> {
        let (ask, round) = (&held.ask, node.ledger.round());
        let may_wait = step.clock.uptime < held.deadline;
        let has_no_news = matches!(ask.query.subject, Subject::Events(.., since) if since == round);
        if is_too_early(&held, node.ledger) || (may_wait && (round < ask.not_before || has_no_news))
        {
            self.held.push(held);
            return Ok(());
        }
        let answer = answer(&ask.query.subject, node.ledger, &step.storage, round)?;
        let is_pending = answer == Answer::Outcome(Outcome::Pending);
        if is_pending && may_wait {
            self.held.push(held);
            return Ok(());
        }
        let reply = node.unsigned_reply(answer);
        if ask.signatures == 0 || is_pending || reply.answer == Answer::Gone {
            step.reply(held.reply_to, &reply);
        } else {
            self.collect_signatures(step, node, held, reply);
        }
        Ok(())
    }

    fn collect_signatures(
        &mut self,
        step: &mut Step,
        node: &NodeView,
        held: HeldQuery,
        mut reply: AskReply,
    ) {
        let catalog = step.catalog();
        let (key, wanted) = ((held.query, reply.round), held.ask.signatures);
        let statement = Statement::new(catalog.cluster, held.query, reply.round, &reply.answer);
        let (own, others): (Vec<_>, Vec<_>) = catalog
            .voters()
            .map(|(id, _)| id)
            .partition(|&id| id == step.id);
        if node.may_sign && !own.is_empty() {
            let signature = statement.sign(&step.credential.key);
            reply.signatures.push((step.id, signature));
        }
        if reply.signatures.len() >= wanted {
            return step.reply(held.reply_to, &reply);
        }
        let request = PeerMessage::Countersign(held.ask.query, reply.round);
        step.send(others, &request);
        let collection = self.collections.entry(key).or_insert(Collection {
            statement,
            reply,
            wanted,
            waiting: Vec::new(),
            deadline: Duration::ZERO,
        });
        collection.wanted = collection.wanted.max(wanted);
        let time = held.ask.hold.clamp(SIGNING_TIMEOUT, MAX_HOLD);
        collection.deadline = step.clock.uptime + time;
        collection.waiting.push(held.reply_to);
    }

    fn try_sign(
        &mut self,
        step: &mut Step,
        node: &NodeView,
        to: NodeId,
        owed: OwedSignature,
    ) -> Result<()> {
        let (ledger, round) = (node.ledger, owed.round);
        if !node.may_sign {
            return Ok(());
        }
        if round > ledger.round() {
            let queue = self.owed.entry(to).or_default();
            if queue.len() < MAX_OWED_PER_MEMBER {
                queue.push(owed);
            }
            return Ok(());
        }
        let query = owed.query.digest();
        let is_after_barrier = ledger
            .barrier(query)
            .is_some_and(|committed| committed <= round);
        let answer = match owed.query.fresh.is_none() || is_after_barrier {
            true => answer(&owed.query.subject, ledger, &step.storage, round)?,
            false => Answer::Gone,
        };
        let statement = Statement::new(ledger.catalog().cluster, query, round, &answer);
        let signed = PeerMessage::Signed {
            query,
            round,
            signature: (answer != Answer::Gone).then(|| statement.sign(&step.credential.key)),
        };
        step.send([to], &signed);
        Ok(())
    }
}

/// Whether the query awaits a barrier or a round, so that even a timeout may not answer it.
fn is_too_early(held: &HeldQuery, ledger: &Ledger) -> bool {
    let query = &held.ask.query;
    matches!(query.subject, Subject::Events(.., since) if since > ledger.round())
        || (query.fresh.is_some() && ledger.barrier(held.query).is_none())
}
