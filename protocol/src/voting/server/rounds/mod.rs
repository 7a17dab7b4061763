//! The vote and its rounds: what this node has heard, what it has committed, and the way between.
//!
//! [`Rounds`] alone changes the ledger, and every change ends in `after_commit`. So the tally, the
//! comparisons with peers and the installed catalog never lag behind the committed state.

mod evictions;
mod peers;
mod proofs;
mod stall;
mod tally;
mod trust;
mod votes;

use std::sync::Arc;
use std::time::Duration;

use quorate_engine::Result;

use self::evictions::{Evictions, Mandate};
pub(crate) use self::peers::{Peers, reached_by};
use self::proofs::Proofs;
pub(crate) use self::stall::RETRY_TIMEOUT;
use self::stall::Stall;
use self::tally::Tally;
use self::trust::Trust;
pub(crate) use self::trust::{ABSENCE_TIMEOUT, BorrowedTolerance, Electorate, Sources};
use self::votes::{Votes, weights_add_up};
use super::ledger::{Ledger, Watermarks};
use super::outbox::Outbox;
use super::settings::{CommittedRound, Settings};
use super::step_ext::StepExt;
use super::tables::{BORROWED_KEY, RECORDS};
use crate::catalog::Style;
use crate::gossip::{self, Event, EventId, Log, Received};
use crate::ids::NodeId;
use crate::runtime::{Step, Storage};
use crate::voting::batch::{Batch, BatchId, MemberProgress, Payload, Position, Winner};
use crate::voting::eviction::Notice;
use crate::voting::message::{Greeting, PeerMessage};
use crate::voting::query::Effects;
use crate::voting::rule::{self, Vote};
use crate::voting::submission::SubmissionId;

/// A member that is in touch signs this often, so that an old copy of its disk is found out.
const IDLE_SIGNING_PERIOD: Duration = Duration::from_secs(10);

pub(crate) struct Rounds {
    me: NodeId,
    settings: Settings,
    votes: Votes,
    ledger: Ledger,
    peers: Peers,
    proofs: Proofs,
    evictions: Evictions,
    stall: Stall,
    borrowed: Option<BorrowedTolerance>,
}

impl Rounds {
    pub(crate) fn open(step: &mut Step, settings: Settings) -> Result<Self> {
        let ledger = Ledger::open(step, settings.history_bytes)?;
        let mut rounds = Self {
            me: step.id,
            settings,
            votes: Votes::open(step, &ledger)?,
            ledger,
            peers: Peers::default(),
            evictions: Evictions::open(&step.storage)?,
            proofs: Proofs::open(step)?,
            stall: Stall::new(step),
            borrowed: step.storage.load(RECORDS, BORROWED_KEY)?,
        };
        rounds.admit_members(step);
        Ok(rounds)
    }

    pub(crate) fn settings(&self) -> &Settings {
        &self.settings
    }

    pub(crate) fn ledger(&self) -> &Ledger {
        &self.ledger
    }

    pub(crate) fn log(&self) -> &Log<Payload> {
        self.votes.log()
    }

    pub(crate) fn tally(&self) -> &Tally {
        self.votes.tally()
    }

    pub(crate) fn votes(&self) -> &Votes {
        &self.votes
    }

    pub(crate) fn votes_mut(&mut self) -> &mut Votes {
        &mut self.votes
    }

    pub(crate) fn peers(&self) -> &Peers {
        &self.peers
    }

    pub(crate) fn proofs(&self) -> &Proofs {
        &self.proofs
    }

    pub(crate) fn proofs_mut(&mut self) -> &mut Proofs {
        &mut self.proofs
    }

    pub(crate) fn evictions(&self) -> &Evictions {
        &self.evictions
    }

    pub(crate) fn stall(&self) -> &Stall {
        &self.stall
    }

    pub(crate) fn stall_mut(&mut self) -> &mut Stall {
        &mut self.stall
    }

    pub(crate) fn trust<'a>(&'a self, step: &'a Step) -> Trust<'a> {
        Trust {
            step,
            log: self.log(),
            ledger: &self.ledger,
            peers: &self.peers,
            evictions: &self.evictions,
        }
    }

    pub(crate) fn electorate(&self) -> Electorate {
        Electorate::new(&self.ledger, self.log())
    }

    pub(crate) fn next_round(&self) -> u64 {
        self.ledger.round() + 1
    }

    pub(crate) fn is_connected(&self) -> bool {
        self.ledger.catalog().style() == Style::Connected
    }

    /// Whether this node has a state to vouch for, and is not known to have lost any.
    pub(crate) fn may_sign(&self) -> bool {
        self.ledger.has_state() && !self.log().has_lost_state()
    }

    /// Whether the commit rule is safe here. It is only for a voter, since the other nodes validate
    /// votes without waiting for the receipts of a member that has no vote.
    pub(crate) fn counts_votes(&self) -> bool {
        let mut voters = self.ledger.catalog().voters();
        self.may_sign() && voters.any(|(id, _)| id == self.me)
    }

    /// Whether a vote or an eviction is under way.
    pub(crate) fn has_work(&self) -> bool {
        let mut voters = self.ledger.catalog().voters();
        voters.any(|(id, _)| self.tally().candidate(id).is_some() && !self.log().is_convicted(id))
            || self.evictions.unfinished(self.ledger.round()).is_some()
    }

    pub(crate) fn status(&self, step: &Step) -> MemberProgress {
        MemberProgress {
            position: self.ledger.position(),
            tolerance: self.assured_tolerance(step),
            settled: self.votes.settled(),
        }
    }

    /// The tolerance that all of this node's state is good for.
    pub(crate) fn assured_tolerance(&self, step: &Step) -> usize {
        let own = self.trust(step).tolerance();
        self.borrowed
            .map_or(own, |borrowed| borrowed.tolerance.min(own))
    }

    pub(crate) fn borrowed(&self) -> Option<BorrowedTolerance> {
        self.borrowed
    }

    pub(crate) fn set_borrowed(
        &mut self,
        storage: &mut Storage,
        borrowed: Option<BorrowedTolerance>,
    ) {
        match &borrowed {
            Some(borrowed) => storage.save(RECORDS, BORROWED_KEY, borrowed),
            None => storage.remove(RECORDS, BORROWED_KEY),
        }
        self.borrowed = borrowed;
    }

    /// Accepts events from the members of the committed catalog, and of the newest.
    pub(crate) fn admit_members(&mut self, step: &Step) {
        self.votes.admit(self.ledger.catalog());
        self.votes.admit(&step.catalog());
    }

    pub(crate) fn note_sender(&mut self, step: &Step, member: NodeId) {
        self.peers.note_sender(member, step.clock.uptime);
    }

    /// Takes in the progress that a member states of itself.
    pub(crate) fn note_greeting(&mut self, from: NodeId, greeting: Greeting) {
        if let Some(echo) = greeting.echo {
            self.peers.note_echo(from, echo, &self.ledger);
        }
        if let Some(status) = greeting.status {
            self.peers.note(from, status, true, &self.ledger);
        }
    }

    /// Takes in a push or a supply. Returns what is left for the caller: the reply and the floors.
    pub(crate) fn receive(
        &mut self,
        step: &mut Step,
        from: NodeId,
        message: gossip::Message,
    ) -> Result<Received<Payload>> {
        let mut received = self.votes.receive(step, &self.ledger, from, message)?;
        for event in received.events.drain(..) {
            let author = event.id.author;
            self.peers
                .note(author, event.payload.status, false, &self.ledger);
            self.peers.note_alive(author, step.clock.uptime);
        }
        Ok(received)
    }

    pub(crate) fn adopt_stray(&mut self, step: &mut Step, event: Event) -> Result<()> {
        self.votes.adopt_stray(step, &self.ledger, event)
    }

    /// Takes in a notice that has been verified.
    pub(crate) fn record_notice(&mut self, storage: &mut Storage, notice: Notice) {
        self.evictions.record(storage, notice);
    }

    /// Drops a former member's chain, and all that is known of its progress.
    pub(crate) fn forget(&mut self, storage: &mut Storage, member: NodeId) -> Result<()> {
        self.votes.forget(storage, member)?;
        self.peers.forget(member);
        Ok(())
    }

    pub(crate) fn vote(&mut self, batch: BatchId) {
        self.votes.cast(&self.ledger, batch);
    }

    /// Signs a batch of the entries that `outbox` has yet to send.
    pub(crate) fn propose(
        &mut self,
        step: &mut Step,
        outbox: &mut Outbox,
        round: Option<u64>,
    ) -> Result<BatchId> {
        let (entries, verified) = outbox.take_unsent();
        let event = self.sign(step, Some(Batch { round, entries }))?;
        let batch = BatchId { round, event };
        self.votes.note_proposal(&self.ledger, batch, verified);
        Ok(batch)
    }

    /// The next epidemic batch that this node has not voted for.
    pub(crate) fn next_arrival(&mut self) -> Option<BatchId> {
        self.votes.next_arrival(&self.ledger)
    }

    /// Appends an event to this node's chain, and pushes it.
    pub(crate) fn sign(&mut self, step: &mut Step, batch: Option<Batch>) -> Result<EventId> {
        let status = self.status(step);
        let event = self.votes.sign(step, batch, status)?;
        if self.settings.push {
            let push = gossip::Message::Push(vec![event.event]);
            step.broadcast(&PeerMessage::Gossip(push, None));
        }
        Ok(event.id)
    }

    /// Signs the receipts that no vote has carried, and now and then an event with no news at all.
    pub(crate) fn sign_news(&mut self, step: &mut Step, may_append: bool) -> Result<()> {
        let is_due = step.age(self.votes.signed_at()) > IDLE_SIGNING_PERIOD;
        if is_due && self.peers.last_sender().is_some() {
            self.votes.note_news();
        }
        if self.votes.has_news() && may_append {
            self.sign(step, None)?;
            if is_due {
                self.peers.clear_last_sender();
            }
        }
        Ok(())
    }

    /// Commits the next round, if the commit rule or a decree settles it. Returns whether it did.
    pub(crate) fn decide(&mut self, step: &mut Step, outbox: &mut Outbox) -> Result<bool> {
        if !self.counts_votes() {
            return Ok(false);
        }
        match self.evictions.mandate(self.ledger.position()) {
            Mandate::Frozen => Ok(false),
            Mandate::Commit(winner) => self.run(step, outbox, winner.clone()),
            Mandate::Free => {
                let votes = self.votes.count(&self.ledger);
                let Some(batch) = rule::winner(&votes, self.trust(step).tolerance()) else {
                    return Ok(false);
                };
                debug_assert!(
                    !self.ledger.is_decided(&batch),
                    "a decided batch never wins again"
                );
                debug_assert!(
                    weights_add_up(&votes, batch, self.electorate().total_weight()),
                    "the votes' weights add up, and the winner's outweigh the unheard"
                );
                self.commit(step, outbox, batch, &votes)
            }
        }
    }

    /// Commits a winner that this node did not count the votes for. Returns false if it lacks the
    /// batch.
    pub(crate) fn run(
        &mut self,
        step: &mut Step,
        outbox: &mut Outbox,
        winner: Winner,
    ) -> Result<bool> {
        match winner {
            Winner::Batch(batch) => self.commit(step, outbox, batch, &[]),
            Winner::Eviction(eviction) => {
                let watermarks = self.watermarks(step);
                self.ledger.evict(&mut step.storage, eviction, watermarks)?;
                self.after_commit(step, false);
                Ok(true)
            }
        }
    }

    /// Commits the next rounds from their attested effects.
    pub(crate) fn follow(
        &mut self,
        step: &mut Step,
        outbox: &mut Outbox,
        rounds: Vec<Effects>,
    ) -> Result<()> {
        for effects in rounds {
            let watermarks = self.watermarks(step);
            self.ledger.follow(&mut step.storage, effects, watermarks)?;
            self.after_commit(step, false);
        }
        outbox.remove_moot(&mut step.storage, &self.ledger)
    }

    /// Replaces the state with the finished copy. Returns the submissions that this undid.
    pub(crate) fn install_copy(
        &mut self,
        step: &mut Step,
        outbox: &mut Outbox,
        position: Position,
        is_rollback: bool,
    ) -> Result<Vec<SubmissionId>> {
        let undone = (self.ledger).install_copy(&mut step.storage, position, is_rollback)?;
        self.votes.recount(step, &self.ledger)?;
        self.peers.reset();
        self.after_commit(step, is_rollback);
        outbox.remove_moot(&mut step.storage, &self.ledger)?;
        Ok(undone)
    }

    pub(crate) fn abandon_copy(&mut self) {
        self.ledger.abandon_copy();
    }

    pub(crate) fn sweep(&mut self, storage: &mut Storage) -> Result<()> {
        self.ledger.sweep(storage)
    }

    fn commit(
        &mut self,
        step: &mut Step,
        outbox: &mut Outbox,
        batch: BatchId,
        votes: &[Vote<BatchId>],
    ) -> Result<bool> {
        let round = self.next_round();
        let is_due = batch.round.is_none_or(|own| own == round);
        let Some(entries) = self.tally().body(&batch).filter(|_| is_due) else {
            return Ok(false);
        };
        let watermarks = self.watermarks(step);
        let (storage, authority) = (
            &mut step.storage,
            (&step.credential.root, self.log().realm()),
        );
        let outcomes = (self.ledger).apply(storage, authority, (batch, &entries), watermarks)?;
        for entry in entries.iter() {
            outbox.remove(storage, entry.id());
        }
        if let Some(observer) = &self.settings.observer {
            observer(&CommittedRound {
                node: self.me,
                round,
                votes,
                winner: batch,
                outcomes: &outcomes,
            });
        }
        self.after_commit(step, false);
        Ok(true)
    }

    fn watermarks(&self, step: &Step) -> Watermarks {
        Watermarks {
            settled: self.votes.settled(),
            attestable_round: self.trust(step).attestable_round(Peers::round),
        }
    }

    /// Follows every change to the ledger. Only a rollback may take the node's catalog back.
    fn after_commit(&mut self, step: &mut Step, is_rollback: bool) {
        self.votes.prune(&mut step.storage, &self.ledger);
        self.peers.confirm(&self.ledger);
        self.stall.note_progress(step);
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
        self.admit_members(step);
    }
}
