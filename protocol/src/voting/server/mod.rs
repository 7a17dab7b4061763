//! A node's half of voting.
//!
//! Handlers only record what arrived. [`flush`](runtime::Server::flush) then votes, commits and
//! signs once for the whole group of steps, and [`tick`](runtime::Server::tick) attends to
//! timeouts. A member's identity is proven by its connection, but anything that it says may be a
//! lie.
//!
//! [`Server`] only dispatches. Each part owns its state, and is lent the parts that it works on:
//!
//! | Part | Owns | Works on |
//! |---|---|---|
//! | [`Outbox`] | entries that have yet to commit | |
//! | [`Rounds`] | the log, the tally, the ledger, and peers' progress | `Outbox` |
//! | [`Sequencer`] | Paxos, in the connected style | `Rounds`, `Outbox` |
//! | [`CatchUp`] | state transfer, and gaps in chains | `Rounds`, `Outbox` |
//! | [`Exchange`] | pulls, and answers that peers are owed | `Rounds`, `Sequencer`, `CatchUp` |
//! | [`PendingQueries`] | clients' queries, and their signatures | the ledger |
//! | [`LogTrimmer`] | garbage collection of the log | `Rounds` |

mod answer;
mod catch_up;
mod epidemic;
mod exchange;
mod fetch;
mod inspect;
mod ledger;
mod membership;
mod outbox;
mod queries;
mod report;
mod requests;
mod rounds;
mod sequencer;
mod settings;
mod step_ext;
#[cfg(test)]
pub(super) mod stored;
pub(super) mod tables;
mod trim;

use std::mem;

use bytes::Bytes;
use quorate_engine::Result;

use self::catch_up::CatchUp;
use self::exchange::Exchange;
pub use self::inspect::{has_lost_state, position, recent_positions, salvage, state_digest};
use self::outbox::Outbox;
use self::queries::PendingQueries;
use self::report::Diagnosis;
use self::requests::{RequestHandler, node_view};
use self::rounds::Rounds;
use self::sequencer::Sequencer;
pub use self::settings::{CommittedRound, Observer, Settings};
use self::trim::LogTrimmer;
use super::message::PeerMessage;
use super::submission::Submission;
use crate::catalog::Catalog;
use crate::codec::decode;
use crate::ids::NodeId;
use crate::runtime::{self, Call, Refusal, Report, Service, Step};

/// The services that [`Server`] serves. The catalog is among them, since the vote commits it.
pub const SERVICES: &[Service] = &[Service::Catalog, Service::Gossip, Service::Voting];

/// One node's part in the vote.
pub struct Server {
    outbox: Outbox,
    rounds: Rounds,
    sequencer: Sequencer,
    catch_up: CatchUp,
    exchange: Exchange,
    queries: PendingQueries,
    trimmer: LogTrimmer,
    /// Whether anything has happened that the next flush could act on.
    needs_flush: bool,
}

impl Server {
    /// Rebuilds the server from the node's storage. A founder's first start also writes round 0.
    pub fn open(step: &mut Step, settings: Settings) -> Result<Self, Refusal> {
        let rounds = Rounds::open(step, settings)?;
        let mut outbox = Outbox::open(step)?;
        // Entries that are in an undecided batch of this node's need not be proposed again.
        let tally = rounds.tally();
        for body in tally.own_proposals().filter_map(|batch| tally.body(&batch)) {
            body.iter().for_each(|entry| outbox.mark_sent(entry.id()));
        }
        Ok(Self {
            outbox,
            sequencer: Sequencer::open(step)?,
            catch_up: CatchUp::default(),
            exchange: Exchange::new(step, rounds.settings()),
            queries: PendingQueries::default(),
            trimmer: LogTrimmer::default(),
            needs_flush: true,
            rounds,
        })
    }

    /// Puts transactions up for the vote, for a host that needs no reply.
    pub fn submit(&mut self, step: &mut Step, submission: Submission) -> Result<(), Refusal> {
        self.request_handler().submit(step, submission)
    }

    /// Asks one member for the events that this node lacks.
    pub fn pull_from(&mut self, step: &mut Step, member: NodeId) {
        (self.exchange).pull_from(step, &self.rounds, &self.sequencer, &self.catch_up, member);
    }

    fn hear(&mut self, step: &mut Step, from: NodeId, message: PeerMessage) -> Result<()> {
        let Self {
            outbox,
            rounds,
            sequencer,
            catch_up,
            exchange,
            queries,
            ..
        } = self;
        rounds.note_sender(step, from);
        match message {
            PeerMessage::Gossip(message, greeting) => {
                if let Some(greeting) = greeting {
                    exchange::hear_greeting(step, rounds, from, *greeting);
                }
                exchange.hear_gossip(step, rounds, catch_up, from, message)?;
            }
            PeerMessage::Forward(entries) => {
                sequencer::take_forwarded(step, rounds, outbox, entries)?
            }
            PeerMessage::Ordering(message) => sequencer.hear(step, rounds, outbox, from, message),
            PeerMessage::Fetch(events) => exchange.hear_fetch(from, events),
            PeerMessage::Fetched(event) => fetch::receive(step, rounds, sequencer, *event)?,
            PeerMessage::Inquire(query) => exchange.hear_inquiry(from, query),
            PeerMessage::Offer {
                query,
                round,
                answer,
            } => catch_up.hear_offer(step, from, (query, round, answer)),
            PeerMessage::Countersign(query, round) => {
                queries.countersign(step, &node_view(rounds, sequencer), from, (query, round))?;
            }
            PeerMessage::Signed {
                query,
                round,
                signature,
            } => {
                catch_up.hear_signature(step, from, (query, round), signature);
                if let Some(signature) = signature {
                    queries.add_signature(step, from, (query, round), signature);
                }
            }
            PeerMessage::Vouch(position, places) => {
                catch_up::vouch(step, rounds, from, position, &places)
            }
            PeerMessage::Vouched(position, places) => {
                (catch_up.gaps_mut()).hear_vouched(rounds.ledger(), from, position, places);
            }
            PeerMessage::Attestations(attestations) => {
                rounds.proofs_mut().hear(step, from, attestations)
            }
            PeerMessage::Proof(proof) if catch_up.is_stranded(step, rounds) => {
                let may_sign = !rounds.log().has_lost_state();
                rounds.proofs_mut().install_proven(step, &proof, may_sign);
            }
            PeerMessage::Notice(notice) if notice.verify(&step.credential.root) => {
                rounds.record_notice(&mut step.storage, *notice);
            }
            PeerMessage::Proof(_) | PeerMessage::Notice(_) => {}
        }
        Ok(())
    }

    /// Proposes, votes and commits as far as what has been heard allows, and then signs.
    fn advance(&mut self, step: &mut Step) -> Result<()> {
        self.exchange.check_introductions(step, &self.rounds);
        loop {
            let may_append = self.may_append();
            let (rounds, outbox) = (&mut self.rounds, &mut self.outbox);
            if may_append && rounds.is_connected() {
                self.needs_flush |= self.sequencer.order_and_vote(step, rounds, outbox)?;
            } else if may_append {
                epidemic::vote_on_sight(step, rounds, outbox)?;
            }
            if !rounds.decide(step, outbox)? {
                break;
            }
        }
        let (rounds, votes) = (&self.rounds, self.rounds.votes());
        let is_awaited = || {
            self.exchange.owes_a_supply()
                || (rounds.settings().push && rounds.trust(step).commits_need_receipts())
        };
        if votes.unsigned_count() > 0 || (votes.has_news() && self.may_append() && is_awaited()) {
            self.rounds.sign(step, None)?;
        }
        Ok(())
    }

    /// Resends what may have been lost, and replaces a silent sequencer.
    fn retry_if_stalled(&mut self, step: &mut Step) {
        let may_lead = self.may_append() && !self.catch_up.is_behind();
        let (rounds, outbox) = (&mut self.rounds, &mut self.outbox);
        let allowance = self.sequencer.allowance(rounds, outbox);
        if (rounds.stall_mut()).start_retry(step, outbox.oldest(), allowance) {
            self.exchange.pull_soon(step);
            self.sequencer.resend(step, rounds, outbox);
            self.needs_flush = true;
        }
        self.needs_flush |= may_lead && self.sequencer.take_over_if_due(step, rounds, outbox);
    }

    fn expire_queries(&mut self, step: &mut Step) -> Result<()> {
        let obstacle =
            (self.rounds.stall().is_stuck(step)).then(|| self.diagnosis(step).obstacle());
        let obstacle = obstacle.as_deref().unwrap_or("has not committed that far");
        (self.queries).expire(step, &node_view(&self.rounds, &self.sequencer), obstacle)
    }

    /// Whether this node may add events to its chain.
    fn may_append(&self) -> bool {
        self.rounds.may_sign() && self.exchange.is_introduced()
    }

    fn has_work(&self) -> bool {
        !self.outbox.is_empty()
            || self.rounds.has_work()
            || (self.sequencer.batches(self.rounds.next_round()).next()).is_some()
            || self.catch_up.is_behind()
    }

    fn request_handler(&mut self) -> RequestHandler<'_> {
        RequestHandler {
            rounds: &mut self.rounds,
            outbox: &mut self.outbox,
            queries: &mut self.queries,
            sequencer: &self.sequencer,
            catch_up: &self.catch_up,
            needs_flush: &mut self.needs_flush,
        }
    }

    fn diagnosis<'a>(&'a self, step: &'a Step) -> Diagnosis<'a> {
        Diagnosis {
            step,
            rounds: &self.rounds,
            outbox: &self.outbox,
            sequencer: &self.sequencer,
            catch_up: &self.catch_up,
        }
    }
}

impl runtime::Server for Server {
    fn handle(&mut self, step: &mut Step, call: &Call, request: &Bytes) -> Result<(), Refusal> {
        match (call.service, call.node) {
            (Service::Catalog, _) => {
                (self.request_handler()).serve_catalog(step, call, decode(request)?)
            }
            (Service::Voting, _) => {
                (self.request_handler()).serve_voting(step, call, decode(request)?)
            }
            (_, Some(member)) => {
                self.needs_flush = true;
                Ok(self.hear(step, member, decode(request)?)?)
            }
            (_, None) => Err(Refusal::NotPermitted("only members gossip".into())),
        }
    }

    fn tick(&mut self, step: &mut Step) -> Result<(), Refusal> {
        let (rounds, outbox, is_introduced) = (
            &self.rounds,
            &mut self.outbox,
            self.exchange.is_introduced(),
        );
        self.needs_flush |=
            membership::propose_changes(step, rounds, &self.catch_up, outbox, is_introduced);
        self.needs_flush |= self.catch_up.is_active();
        let has_work = self.has_work();
        self.rounds.stall_mut().note_work(step, has_work);
        if self.rounds.settings().push {
            self.retry_if_stalled(step);
            self.rounds.sign_news(step, self.may_append())?;
        }
        (self.exchange).pull_if_due(step, &self.rounds, &self.sequencer, &self.catch_up);
        (self.outbox).remove_stale(&mut step.storage, step.clock.uptime);
        self.expire_queries(step)?;
        self.trimmer.trim(step, &mut self.rounds)?;
        Ok(self.rounds.sweep(&mut step.storage)?)
    }

    fn flush(&mut self, step: &mut Step) -> Result<(), Refusal> {
        if !mem::take(&mut self.needs_flush) {
            return Ok(());
        }
        if (self.catch_up).run(step, &mut self.rounds, &mut self.outbox)? {
            self.exchange.pull_soon(step);
        }
        self.advance(step)?;
        (self.exchange).answer_all(step, &self.rounds, &self.sequencer, &self.catch_up)?;
        Ok((self.queries).serve(step, &node_view(&self.rounds, &self.sequencer))?)
    }

    fn catalog_changed(&mut self, step: &mut Step, _old: &Catalog) -> Result<(), Refusal> {
        self.rounds.admit_members(step);
        Ok(())
    }

    fn report(&mut self, step: &mut Step, report: &mut Report) -> Result<(), Refusal> {
        Ok(self.diagnosis(step).describe(report)?)
    }
}
