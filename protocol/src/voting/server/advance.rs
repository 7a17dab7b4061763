//! Proposing, voting and committing, as far as what has been heard allows.

use std::mem;
use std::sync::Arc;
use std::time::Duration;

use quorate_engine::Result;

use super::Server;
use crate::gossip;
use crate::runtime::{Service, Step};
use crate::voting::batch::{Batch, BatchId, Payload, Winner};
use crate::voting::eviction::Mandate;
use crate::voting::message::Peer;
use crate::voting::rule::{self, Vote};
use crate::voting::sequencer::{Duty, Electorate, Message};
use crate::voting::settings::Decision;

const VOTES_PER_EVENT: usize = 4096;
/// An entry that a node took in time may still be proposed this long after its author's
/// certificate has expired, and accepted for longer, since clocks differ.
const PROPOSING_GRACE: Duration = Duration::from_secs(3600);
const ACCEPTING_GRACE: Duration = Duration::from_secs(6 * 3600);

impl Server {
    pub(super) fn advance(&mut self, step: &mut Step) -> Result<()> {
        self.note_introductions();
        loop {
            if self.may_speak() && self.is_connected() {
                self.order_and_vote(step)?;
            } else if self.may_speak() {
                self.vote_on_sight(step)?;
            }
            if !self.decide(step)? {
                break;
            }
        }
        let is_awaited = || !self.pulls.is_empty() || self.needs_receipts(step);
        if !self.unsigned_votes.is_empty() || (self.has_news && self.may_speak() && is_awaited()) {
            self.sign(step, None)?;
        }
        Ok(())
    }

    /// Signs one event with the votes so far, and with receipts for all that is held.
    pub(super) fn sign(
        &mut self,
        step: &mut Step,
        batch: Option<Batch>,
    ) -> Result<gossip::EventId> {
        let payload = Payload {
            votes: mem::take(&mut self.unsigned_votes),
            batch,
            status: self.status(step),
        };
        let event = self.log.append(step, payload)?;
        self.has_news = false;
        self.timers.note_signing(step);
        if self.settings.push {
            let push = Peer::Gossip(gossip::Message::Push(vec![event.event]), None);
            step.untyped_send(self.other_members(step), Service::Gossip, &push);
        }
        Ok(event.id)
    }

    /// A connected node can do nothing without a majority, so it may as well hear from one first.
    fn note_introductions(&mut self) {
        if !self.is_introduced {
            let met = self.introduced_by.iter().copied().chain([self.me]);
            self.is_introduced = self.electorate().is_majority(met)
                || (!self.is_connected() && !self.introduced_by.is_empty());
        }
    }

    /// Whether someone's commits may hang on receipts. If not, they wait for the next vote or tick.
    fn needs_receipts(&self, step: &Step) -> bool {
        let catalog = self.ledger.catalog();
        let tolerances = catalog.voters().map(|(id, _)| self.peers.tolerance(id));
        let mut weights = catalog.voters().map(|(_, voter)| voter.weight);
        let first = weights.next();
        let most = tolerances.fold(self.tolerance(step), usize::max);
        let is_unequal = weights.any(|weight| Some(weight) != first);
        self.settings.push && most > 0 && (most > catalog.default_tolerance() || is_unequal)
    }

    fn vote(&mut self, batch: BatchId) {
        let sequence = self.log.head(self.me).sequence + 1;
        self.tally.count(self.me, sequence, batch, &self.ledger);
        self.unsigned_votes.push(batch);
    }

    fn propose(&mut self, step: &mut Step, round: Option<u64>) -> Result<BatchId> {
        let (entries, checked) = self.outbox.take_unsent();
        let event = self.sign(step, Some(Batch { round, entries }))?;
        let batch = BatchId { round, event };
        self.tally.propose(batch, Arc::from(checked), &self.ledger);
        Ok(batch)
    }

    fn vote_on_sight(&mut self, step: &mut Step) -> Result<()> {
        while self.counts_votes()
            && let Some(batch) = self.tally.next_arrival(&self.ledger)
        {
            self.vote(batch);
            if self.unsigned_votes.len() == VOTES_PER_EVENT {
                self.sign(step, None)?;
            }
        }
        // Entries that are left over were in a batch that a later one overtook.
        if self.tally.own_proposals().next().is_none() {
            self.outbox.rewind();
        }
        while self.outbox.has_unsent() {
            self.propose(step, None)?;
        }
        Ok(())
    }

    fn order_and_vote(&mut self, step: &mut Step) -> Result<()> {
        self.outbox
            .remove_expired(&mut step.storage, step.clock.now - PROPOSING_GRACE);
        let electorate = self.electorate();
        let sequencer = self.sequencer.ballot().node;
        let is_vacant = sequencer == self.me || !electorate.weights.contains_key(&sequencer);
        let is_voter = self.counts_votes();
        if is_voter && is_vacant && !self.sequencer.is_leading() && !self.outbox.is_empty() {
            self.seek_the_lead(step);
        }
        if is_voter && self.sequencer.is_leading() {
            self.lead(step, &electorate)?;
        } else {
            self.forward(step, &electorate);
        }
        if !is_voter {
            return Ok(());
        }
        let request = self.sequencer.request(electorate.round);
        if let Some(batch) = request.filter(|batch| self.may_accept(step, &electorate, batch)) {
            self.accept(step, batch);
        }
        if self.tally.candidate(self.me).is_none()
            && let Some(batch) = self.chosen(step, &electorate)
            && self.tally.body(&batch).is_some()
        {
            self.vote(batch);
        }
        Ok(())
    }

    pub(super) fn seek_the_lead(&mut self, step: &mut Step) {
        self.sequencer.start_ballot(&mut step.storage);
        self.timers.note_new_sequencer(step);
        self.timers.prepared_round = 0;
        self.is_stirred = true;
    }

    fn lead(&mut self, step: &mut Step, electorate: &Electorate) -> Result<()> {
        let round = electorate.round;
        match self
            .sequencer
            .duty(electorate, |batch| self.may_accept(step, electorate, batch))
        {
            Some(Duty::Prepare) if self.timers.prepared_round != round => {
                self.timers.prepared_round = round;
                let prepare = Peer::Ordering(Message::Prepare(self.sequencer.ballot(), round));
                step.untyped_send(self.other_members(step), Service::Gossip, &prepare);
            }
            Some(Duty::Repeat(batch)) => self.accept(step, batch),
            Some(Duty::Propose) if !self.outbox.is_empty() => {
                self.outbox.rewind();
                let batch = self.propose(step, Some(round))?;
                self.accept(step, batch);
            }
            Some(Duty::Prepare | Duty::Propose) | None => {}
        }
        Ok(())
    }

    fn forward(&mut self, step: &mut Step, electorate: &Electorate) {
        let sequencer = self.sequencer.ballot().node;
        // A member without a vote cannot replace a sequencer, so it turns to those who can.
        let is_trusted = electorate.weights.contains_key(&sequencer)
            && (self.counts_votes() || !self.timers.is_stuck(step));
        let voters = electorate.weights.keys().copied();
        let receivers = voters.filter(|&id| id != self.me && (id == sequencer || !is_trusted));
        while self.outbox.has_unsent() {
            let (entries, _) = self.outbox.take_unsent();
            step.untyped_send(receivers.clone(), Service::Gossip, &Peer::Forward(entries));
        }
    }

    /// An acceptance can be taken back, so unlike a vote it may depend on this node's clock.
    fn may_accept(&self, step: &Step, electorate: &Electorate, batch: &BatchId) -> bool {
        let lapsed = step.clock.now - ACCEPTING_GRACE;
        let was_in_time = || {
            let acceptors = self.sequencer.acceptors(*batch);
            let voters: Vec<_> = acceptors
                .into_iter()
                .filter(|id| electorate.weights.contains_key(id))
                .collect();
            voters.contains(&self.me) || voters.len() > self.doubt(step, self.ledger.catalog())
        };
        self.tally.body(batch).is_some_and(|body| {
            !body.iter().any(|entry| entry.had_expired(lapsed)) || was_in_time()
        })
    }

    fn accept(&mut self, step: &mut Step, batch: BatchId) {
        let accepted = Peer::Ordering(self.sequencer.accept(&mut step.storage, batch));
        step.untyped_send(self.other_members(step), Service::Gossip, &accepted);
    }

    /// Honest members vote only for what is chosen, so enough votes show it as well as acceptances.
    fn chosen(&self, step: &Step, electorate: &Electorate) -> Option<BatchId> {
        let doubt = self.doubt(step, self.ledger.catalog());
        let voters = electorate.weights.keys();
        let votes = voters.filter_map(|&id| Some((id, self.tally.candidate(id)?)));
        let votes = votes.filter(|(_, batch)| batch.round == Some(electorate.round));
        let by_votes = || {
            votes.clone().map(|(_, batch)| batch).find(|batch| {
                let backers = votes.clone().filter(|(_, other)| other == batch);
                let backers = backers.map(|(id, _)| id);
                backers.clone().count() > doubt || electorate.is_majority(backers)
            })
        };
        self.sequencer.chosen(electorate).or_else(by_votes)
    }

    /// Commits the next round, if it can.
    fn decide(&mut self, step: &mut Step) -> Result<bool> {
        if !self.counts_votes() {
            return Ok(false);
        }
        match self.evictions.mandate(self.ledger.position()) {
            Mandate::Frozen => Ok(false),
            Mandate::Commit(winner) => self.run(step, winner.clone()),
            Mandate::Free => {
                let votes = self.tally.votes(&self.log, &self.ledger);
                match rule::winner(&votes, self.tolerance(step)) {
                    Some(batch) => self.commit(step, batch, &votes),
                    None => Ok(false),
                }
            }
        }
    }

    /// Commits a winner that this node did not count the votes for, if it has the batch.
    pub(super) fn run(&mut self, step: &mut Step, winner: Winner) -> Result<bool> {
        match winner {
            Winner::Batch(batch) => self.commit(step, batch, &[]),
            Winner::Eviction(order) => {
                self.note_standing(step);
                self.ledger.evict(&mut step.storage, order)?;
                self.note_progress(step, false);
                Ok(true)
            }
        }
    }

    fn commit(&mut self, step: &mut Step, batch: BatchId, votes: &[Vote<BatchId>]) -> Result<bool> {
        let round = self.ledger.round() + 1;
        let is_due = batch.round.is_none_or(|own| own == round);
        let Some(entries) = self.tally.body(&batch).filter(|_| is_due) else {
            return Ok(false);
        };
        self.note_standing(step);
        let authority = (&step.credential.root, self.log.realm());
        let outcomes = (self.ledger).apply(&mut step.storage, authority, batch, &entries)?;
        for entry in entries.iter() {
            self.outbox.remove(&mut step.storage, entry.id());
        }
        if let Some(observer) = &self.settings.observer {
            observer(&Decision {
                node: self.me,
                round,
                votes,
                winner: batch,
                outcomes: &outcomes,
            });
        }
        self.note_progress(step, false);
        Ok(true)
    }

    pub(super) fn note_standing(&mut self, step: &Step) {
        let shared_round = self.shared_round(step, |id| self.peers.round(id));
        self.ledger.note_standing(self.settled(), shared_round);
    }

    /// Follows every change to the ledger. Only a rollback may take the node's catalog back.
    pub(super) fn note_progress(&mut self, step: &mut Step, is_rollback: bool) {
        self.tally.prune(&mut step.storage, &self.ledger);
        self.peers.confirm(&self.ledger);
        self.timers.note_progress(step);
        self.has_news = true;
        let (committed, installed) = (Arc::clone(self.ledger.catalog()), step.catalog());
        if Arc::ptr_eq(&committed, &installed) {
            return;
        }
        if committed == installed {
            self.ledger.share_catalog(installed);
        } else if committed.epoch >= installed.epoch || is_rollback {
            let may_sign = self.may_sign();
            self.proofs.install(step, committed, may_sign);
        }
        self.admit_members(&step.catalog());
    }
}
