//! The connected style's agreement on which batch to vote for, before anyone votes.
//!
//! A vote cannot be taken back, but a Paxos acceptance can. While members only crash, one batch is
//! chosen for each round, so the vote never splits. None of this bears on safety: a Byzantine
//! member can make a round block here, and no more.
//!
//! There are no heartbeats. A sequencer is suspected when there is work and it does not get done.

pub(super) mod paxos;

use std::time::Duration;

use quorate_engine::Result;

use self::paxos::{Duty, Paxos};
use super::outbox::{Custody, Outbox};
use super::rounds::{Electorate, Rounds};
use super::step_ext::StepExt;
use crate::ids::NodeId;
use crate::runtime::Step;
use crate::voting::batch::{BatchId, Entry};
use crate::voting::message::{PaxosMessage, PeerMessage};

/// Work that has not moved for this long, and a jitter of up to as much, has lost its sequencer.
const SEQUENCER_TIMEOUT: Duration = Duration::from_millis(300);
/// An entry that has waited this long while rounds go by is being kept out of them.
const CENSORSHIP_TIMEOUT: Duration = Duration::from_secs(3);
/// Timeouts allow one more microsecond for each so many bytes of pending work.
const BYTES_PER_MICROSECOND: usize = 10;
/// An entry that a node took in time may still be proposed this long after its author's
/// certificate has expired, and accepted for longer, since clocks differ.
const PROPOSING_GRACE: Duration = Duration::from_secs(3600);
const ACCEPTING_GRACE: Duration = Duration::from_secs(6 * 3600);

/// This node's part in ordering: it leads, or it forwards to the leader, and it accepts.
pub(crate) struct Sequencer {
    paxos: Paxos,
    /// The round for which this node last asked for promises.
    prepared_round: Option<u64>,
    /// When the highest ballot last changed.
    ballot_since: Duration,
    /// Drawn for each ballot, so that members do not all take over at once.
    jitter: Duration,
}

impl Sequencer {
    pub(crate) fn open(step: &mut Step) -> Result<Self> {
        Ok(Self {
            paxos: Paxos::open(step.id, &step.storage)?,
            prepared_round: None,
            ballot_since: Duration::ZERO,
            jitter: step.jitter(SEQUENCER_TIMEOUT),
        })
    }

    /// The owner of the highest ballot known. An epidemic cluster has no sequencer.
    pub(crate) fn leader(&self, rounds: &Rounds) -> Option<NodeId> {
        rounds.is_connected().then_some(self.paxos.ballot().node)
    }

    /// Every batch that anyone is known to have accepted for `round`.
    pub(crate) fn batches(&self, round: u64) -> impl Iterator<Item = BatchId> {
        self.paxos.batches(round)
    }

    /// Whether `member` is known to take part in the present ballot.
    pub(crate) fn has_heard(&self, member: NodeId, round: u64) -> bool {
        self.paxos.has_heard(member, round)
    }

    pub(crate) fn hear(
        &mut self,
        step: &mut Step,
        rounds: &Rounds,
        outbox: &mut Outbox,
        from: NodeId,
        message: PaxosMessage,
    ) {
        if !rounds.may_sign() || !rounds.is_connected() {
            return;
        }
        let (before, round) = (self.paxos.ballot(), rounds.next_round());
        if let Some(reply) = self.paxos.receive(&mut step.storage, from, message, round) {
            step.send([from], &PeerMessage::Ordering(reply));
        }
        if self.paxos.ballot() != before {
            outbox.rewind();
            self.note_new_ballot(step);
        }
    }

    /// Leads or forwards, accepts, and votes for the next round's batch once it is chosen. Returns
    /// whether it started a ballot.
    pub(crate) fn order_and_vote(
        &mut self,
        step: &mut Step,
        rounds: &mut Rounds,
        outbox: &mut Outbox,
    ) -> Result<bool> {
        outbox.remove_expired(&mut step.storage, step.clock.now - PROPOSING_GRACE);
        let (electorate, leader) = (rounds.electorate(), self.paxos.ballot().node);
        let is_vacant = leader == step.id || !electorate.contains(leader);
        let is_voter = rounds.counts_votes();
        let starts = is_voter && is_vacant && !self.paxos.is_leading() && !outbox.is_empty();
        if starts {
            self.start_ballot(step);
        }
        if is_voter && self.paxos.is_leading() {
            self.lead(step, rounds, outbox, &electorate)?;
        } else {
            self.forward(step, rounds, outbox, &electorate);
        }
        if !is_voter {
            return Ok(starts);
        }
        if let Some(batch) = self.paxos.request(electorate.round())
            && self.may_accept(step, rounds, &electorate, &batch)
        {
            self.accept(step, batch);
        }
        if rounds.tally().candidate(step.id).is_none()
            && let Some(batch) = self.chosen(step, rounds, &electorate)
            && rounds.tally().body(&batch).is_some()
        {
            rounds.vote(batch);
        }
        Ok(starts)
    }

    /// How much longer the pending work may take for its size.
    pub(crate) fn allowance(&self, rounds: &Rounds, outbox: &Outbox) -> Duration {
        let accepted = self.paxos.accepted(rounds.next_round());
        let bytes = accepted.map_or(0, |accepted| rounds.log().size_of(accepted.batch.event));
        Duration::from_micros((bytes.max(outbox.bytes()) / BYTES_PER_MICROSECOND) as u64)
    }

    /// Resends this node's acceptance. The next flush resends its entries, and any `Prepare`.
    pub(crate) fn resend(&mut self, step: &mut Step, rounds: &Rounds, outbox: &mut Outbox) {
        if !rounds.is_connected() {
            return;
        }
        outbox.rewind();
        self.prepared_round = None;
        if let Some(accepted) = self.paxos.accepted(rounds.next_round()) {
            step.broadcast(&PeerMessage::Ordering(PaxosMessage::Accepted(accepted)));
        }
    }

    /// Starts a ballot if the leader is silent or keeps an entry out. Returns whether it did.
    pub(crate) fn take_over_if_due(
        &mut self,
        step: &mut Step,
        rounds: &mut Rounds,
        outbox: &Outbox,
    ) -> bool {
        let timeout = rounds
            .stall()
            .takeover_timeout(SEQUENCER_TIMEOUT + self.jitter);
        let allowance = self.allowance(rounds, outbox);
        let tenure = step.age(self.ballot_since).saturating_sub(allowance);
        let waited = rounds.stall().waited(step).saturating_sub(allowance);
        let oldest = outbox.oldest().map(|arrived| step.age(arrived));
        let is_silent = waited.min(tenure) > timeout;
        let is_censoring = oldest.is_some_and(|oldest| oldest.min(tenure) > CENSORSHIP_TIMEOUT);
        let is_due = (is_silent || is_censoring)
            && rounds.is_connected()
            && rounds.counts_votes()
            && !self.paxos.is_leading();
        if is_due {
            rounds.stall_mut().note_takeover();
            self.start_ballot(step);
        }
        is_due
    }

    fn start_ballot(&mut self, step: &mut Step) {
        self.paxos.start_ballot(&mut step.storage);
        self.note_new_ballot(step);
        self.prepared_round = None;
    }

    fn note_new_ballot(&mut self, step: &mut Step) {
        self.ballot_since = step.clock.uptime;
        self.jitter = step.jitter(SEQUENCER_TIMEOUT);
    }

    fn lead(
        &mut self,
        step: &mut Step,
        rounds: &mut Rounds,
        outbox: &mut Outbox,
        electorate: &Electorate,
    ) -> Result<()> {
        let round = electorate.round();
        let is_acceptable = |batch: &BatchId| self.may_accept(step, rounds, electorate, batch);
        match self.paxos.duty(electorate, is_acceptable) {
            Some(Duty::Prepare) if self.prepared_round != Some(round) => {
                self.prepared_round = Some(round);
                let prepare = PaxosMessage::Prepare(self.paxos.ballot(), round);
                step.broadcast(&PeerMessage::Ordering(prepare));
            }
            Some(Duty::Repeat(batch)) => self.accept(step, batch),
            Some(Duty::Propose) if !outbox.is_empty() => {
                // A liar can make `Paxos::chosen` change, so only this node's own part is asserted.
                debug_assert!(
                    !electorate.contains(step.id)
                        || (self.paxos.accepted(round))
                            .is_none_or(|own| !is_acceptable(&own.batch)),
                    "a leader never proposes over a batch that may have been chosen"
                );
                outbox.rewind();
                let batch = rounds.propose(step, outbox, Some(round))?;
                self.accept(step, batch);
            }
            Some(Duty::Prepare | Duty::Propose) | None => {}
        }
        Ok(())
    }

    fn forward(
        &self,
        step: &mut Step,
        rounds: &Rounds,
        outbox: &mut Outbox,
        electorate: &Electorate,
    ) {
        let (me, leader) = (step.id, self.paxos.ballot().node);
        // A member without a vote cannot replace a stuck leader, so it turns to those who can.
        let is_trusted = electorate.contains(leader)
            && (rounds.counts_votes() || !rounds.stall().is_stuck(step));
        let receivers =
            (electorate.voters()).filter(|&id| id != me && (id == leader || !is_trusted));
        while outbox.has_unsent() {
            let (entries, _) = outbox.take_unsent();
            step.send(receivers.clone(), &PeerMessage::Forward(entries));
        }
    }

    /// Whether this node holds the batch, and no certificate in it expired long ago. An acceptance
    /// can be taken back, so unlike a vote it may depend on this node's clock.
    fn may_accept(
        &self,
        step: &Step,
        rounds: &Rounds,
        electorate: &Electorate,
        batch: &BatchId,
    ) -> bool {
        let lapsed = step.clock.now - ACCEPTING_GRACE;
        let was_in_time = || {
            let mut voters = self.paxos.acceptors(*batch);
            voters.retain(|&id| electorate.contains(id));
            voters.contains(&step.id)
                || voters.len() > rounds.trust(step).doubt(rounds.ledger().catalog())
        };
        rounds.tally().body(batch).is_some_and(|body| {
            !body.iter().any(|entry| entry.had_expired(lapsed)) || was_in_time()
        })
    }

    fn accept(&mut self, step: &mut Step, batch: BatchId) {
        let accepted = self.paxos.accept(&mut step.storage, batch);
        step.broadcast(&PeerMessage::Ordering(accepted));
    }

    /// Honest members vote only for what is chosen, so enough votes show it as well as acceptances.
    fn chosen(&self, step: &Step, rounds: &Rounds, electorate: &Electorate) -> Option<BatchId> {
        let doubt = rounds.trust(step).doubt(rounds.ledger().catalog());
        let votes =
            (electorate.voters()).filter_map(|id| Some((id, rounds.tally().candidate(id)?)));
        let votes = votes.filter(|(_, batch)| batch.round == Some(electorate.round()));
        let by_votes = || {
            votes.clone().map(|(_, batch)| batch).find(|batch| {
                let backers = votes.clone().filter(|(_, other)| other == batch);
                let backers = backers.map(|(id, _)| id);
                backers.clone().count() > doubt || electorate.is_majority(backers)
            })
        };
        self.paxos.chosen(electorate).or_else(by_votes)
    }
}

/// Queues the valid entries among those that another member forwarded.
pub(crate) fn take_forwarded(
    step: &mut Step,
    rounds: &Rounds,
    outbox: &mut Outbox,
    entries: Vec<Entry>,
) -> Result<()> {
    if !rounds.may_sign() || !rounds.is_connected() || outbox.is_full() {
        return Ok(());
    }
    for entry in entries {
        if let Ok(verified) = entry.verify(&step.credential.root)
            && !verified.had_expired(step.clock.now)
            && !rounds.ledger().is_moot(&step.storage, &verified)?
        {
            outbox.add(step, entry, verified, Custody::Forwarded);
        }
    }
    Ok(())
}
