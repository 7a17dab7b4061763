//! Queries that wait: for a barrier, an outcome or an event, and then for other voters' signatures.
//!
//! The node that a client asks gathers the signatures, so the client need reach only that one. It
//! can withhold them, but it cannot make a false answer pass.

use std::collections::BTreeMap;
use std::mem;
use std::time::Duration;

use quorate_engine::Result;

use super::ledger::Ledger;
use super::message::{Ask, Peer, Reply};
use super::query::{Answer, Fate, Query, Statement, Subject};
use crate::identity::Signature;
use crate::ids::{Digest, NodeId};
use crate::runtime::{Refusal, Service, Step, Ticket};

const MAX_HOLD: Duration = Duration::from_secs(10);
/// How long a node waits for signatures, and how long it owes one for a round still to come.
const SIGNING_TIME: Duration = Duration::from_millis(400);
const MAX_CALLERS: usize = 8192;
const MAX_OWED_TO_ONE: usize = 8192;

struct Caller {
    ticket: Ticket,
    ask: Ask,
    query: Digest,
    until: Duration,
}

struct Gathering {
    statement: Statement,
    reply: Reply,
    wanted: usize,
    tickets: Vec<Ticket>,
    until: Duration,
}

struct Owed {
    query: Query,
    round: u64,
    until: Duration,
}

/// What the desk needs of the rest of the server.
pub struct Standing<'a> {
    pub ledger: &'a Ledger,
    pub sequencer: Option<NodeId>,
    pub may_sign: bool,
}

#[derive(Default)]
pub struct Desk {
    callers: Vec<Caller>,
    /// By query and round.
    gatherings: BTreeMap<(Digest, u64), Gathering>,
    owed: BTreeMap<NodeId, Vec<Owed>>,
    /// The round at which all that wait were last looked at.
    served_round: u64,
}

impl Desk {
    pub fn is_full(&self) -> bool {
        self.callers.len() + self.gatherings.len() >= MAX_CALLERS
    }

    pub fn take(&mut self, step: &mut Step, at: &Standing, ticket: Ticket, ask: Ask) -> Result<()> {
        let needs_digest = ask.signatures > 0 || ask.query.fresh.is_some();
        let caller = Caller {
            ticket,
            query: if needs_digest {
                ask.query.digest()
            } else {
                Digest::default()
            },
            until: step.clock.uptime + ask.hold.min(MAX_HOLD),
            ask,
        };
        self.try_answer(step, at, caller)
    }

    /// Answers whoever can be answered, now that the ledger has moved on.
    pub fn serve(&mut self, step: &mut Step, at: &Standing) -> Result<()> {
        if mem::replace(&mut self.served_round, at.ledger.round()) == at.ledger.round() {
            return Ok(());
        }
        for caller in mem::take(&mut self.callers) {
            self.try_answer(step, at, caller)?;
        }
        for (member, owed) in mem::take(&mut self.owed) {
            for owed in owed {
                self.try_sign(step, at, member, owed)?;
            }
        }
        Ok(())
    }

    /// Ends the waits that are over. `obstacle` says why the vote does not move.
    pub fn expire(
        &mut self,
        step: &mut Step,
        at: &Standing,
        obstacle: impl Fn() -> String,
    ) -> Result<()> {
        let now = step.clock.uptime;
        let over: Vec<_> = (self.callers.extract_if(.., |caller| caller.until <= now)).collect();
        for caller in over {
            if is_barred(&caller, at.ledger) {
                step.refuse(caller.ticket, Refusal::NotReady(obstacle()));
            } else {
                self.try_answer(step, at, caller)?;
            }
        }
        for (_, gathering) in self.gatherings.extract_if(.., |_, one| one.until <= now) {
            let (signed, wanted) = (gathering.reply.signatures.len(), gathering.wanted);
            let why = format!("could get only {signed} of the {wanted} signatures for its answer");
            for ticket in gathering.tickets {
                step.refuse(ticket, Refusal::NotReady(why.clone()));
            }
        }
        for owed in self.owed.values_mut() {
            owed.retain(|owed| owed.until > now);
        }
        Ok(())
    }

    pub fn countersign(
        &mut self,
        step: &mut Step,
        at: &Standing,
        member: NodeId,
        (query, round): (Query, u64),
    ) -> Result<()> {
        let until = step.clock.uptime + SIGNING_TIME;
        let owed = Owed {
            query,
            round,
            until,
        };
        self.try_sign(step, at, member, owed)
    }

    pub fn add_signature(
        &mut self,
        step: &mut Step,
        signer: NodeId,
        key: (Digest, u64),
        signature: Signature,
    ) {
        let catalog = step.catalog();
        if let Some(gathering) = self.gatherings.get_mut(&key)
            && let Some((_, member)) = catalog.voters().find(|&(id, _)| id == signer)
            && (gathering.reply.signatures.iter()).all(|&(other, _)| other != signer)
            && gathering.statement.verify(&member.key, &signature)
        {
            gathering.reply.signatures.push((signer, signature));
            if gathering.reply.signatures.len() >= gathering.wanted {
                for &ticket in &gathering.tickets {
                    step.untyped_reply(ticket, &gathering.reply);
                }
                self.gatherings.remove(&key);
            }
        }
    }

    fn try_answer(&mut self, step: &mut Step, at: &Standing, caller: Caller) -> Result<()> {
        let (ask, round) = (&caller.ask, at.ledger.round());
        let may_wait = step.clock.uptime < caller.until;
        let has_no_news = matches!(ask.query.subject, Subject::Events(.., since) if since == round);
        if is_barred(&caller, at.ledger) || (may_wait && (round < ask.not_before || has_no_news)) {
            self.callers.push(caller);
            return Ok(());
        }
        let answer = ask.query.subject.answer(at.ledger, &step.storage, round)?;
        let is_pending = answer == Answer::Outcome(Fate::Pending);
        if is_pending && may_wait {
            self.callers.push(caller);
            return Ok(());
        }
        let reply = reply(at, answer);
        if ask.signatures == 0 || is_pending || reply.answer == Answer::Gone {
            step.untyped_reply(caller.ticket, &reply);
        } else {
            self.gather(step, at, caller, reply);
        }
        Ok(())
    }

    fn gather(&mut self, step: &mut Step, at: &Standing, caller: Caller, mut reply: Reply) {
        let catalog = step.catalog();
        let (key, wanted) = ((caller.query, reply.round), caller.ask.signatures);
        let statement = Statement::new(catalog.cluster, caller.query, reply.round, &reply.answer);
        let (own, others): (Vec<_>, Vec<_>) = catalog
            .voters()
            .map(|(id, _)| id)
            .partition(|&id| id == step.id);
        if at.may_sign && !own.is_empty() {
            let signature = statement.sign(&step.credential.key);
            reply.signatures.push((step.id, signature));
        }
        if reply.signatures.len() >= wanted {
            return step.untyped_reply(caller.ticket, &reply);
        }
        let request = Peer::Countersign(caller.ask.query, reply.round);
        step.untyped_send(others, Service::Gossip, &request);
        let gathering = self.gatherings.entry(key).or_insert(Gathering {
            statement,
            reply,
            wanted,
            tickets: Vec::new(),
            until: Duration::ZERO,
        });
        gathering.wanted = gathering.wanted.max(wanted);
        let time = caller.ask.hold.clamp(SIGNING_TIME, MAX_HOLD);
        gathering.until = step.clock.uptime + time;
        gathering.tickets.push(caller.ticket);
    }

    fn try_sign(&mut self, step: &mut Step, at: &Standing, to: NodeId, owed: Owed) -> Result<()> {
        let (ledger, round) = (at.ledger, owed.round);
        if !at.may_sign {
            return Ok(());
        }
        if round > ledger.round() {
            let queue = self.owed.entry(to).or_default();
            if queue.len() < MAX_OWED_TO_ONE {
                queue.push(owed);
            }
            return Ok(());
        }
        let query = owed.query.digest();
        let is_after_barrier = ledger.barrier(query).is_some_and(|at| at <= round);
        let answer = match owed.query.fresh.is_none() || is_after_barrier {
            true => owed.query.subject.answer(ledger, &step.storage, round)?,
            false => Answer::Gone,
        };
        let statement = Statement::new(ledger.catalog().cluster, query, round, &answer);
        let signed = Peer::Signed {
            query,
            round,
            signature: (answer != Answer::Gone).then(|| statement.sign(&step.credential.key)),
        };
        step.untyped_send([to], Service::Gossip, &signed);
        Ok(())
    }
}

/// An unsigned reply as of the ledger's round.
pub fn reply(at: &Standing, answer: Answer) -> Reply {
    Reply {
        round: at.ledger.round(),
        answer,
        signatures: Vec::new(),
        epoch: at.ledger.catalog().epoch,
        sequencer: at.sequencer,
    }
}

/// Whether any answer now would be older than the caller may be given.
fn is_barred(caller: &Caller, ledger: &Ledger) -> bool {
    let query = &caller.ask.query;
    matches!(query.subject, Subject::Events(.., since) if since > ledger.round())
        || (query.fresh.is_some() && ledger.barrier(caller.query).is_none())
}
