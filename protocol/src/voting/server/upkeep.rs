//! What a node does by the clock: pull, repeat itself, replace a silent sequencer, and tidy up.
//!
//! An idle cluster only pulls now and then. There are no heartbeats: a sequencer is suspected when
//! there is work and it does not get done.

use std::collections::BTreeMap;
use std::time::Duration;

use quorate_engine::Result;
use rand::RngExt;
use rand::seq::IndexedRandom;

use super::{Server, age};
use crate::catalog::{Change, Proposal, Standing};
use crate::ids::NodeId;
use crate::runtime::{Service, Step};
use crate::voting::Settings;
use crate::voting::batch::{Checked, Entry};
use crate::voting::message::Peer;
use crate::voting::outbox::Custody;
use crate::voting::peers::reached_by;
use crate::voting::sequencer::Message;

/// Work that has not moved for this long may have lost a message.
const STUCK: Duration = Duration::from_millis(120);
/// Work that has not moved for this long, and up to as long again, has lost its sequencer.
const SUSPICION: Duration = Duration::from_millis(300);
/// An entry that has waited this long while rounds go by is being kept out of them.
const CENSORSHIP: Duration = Duration::from_secs(3);
/// Waits allow one more microsecond for each so many bytes of pending work.
const BYTES_PER_MICROSECOND: usize = 10;
/// A member that is in touch signs this often, so that an old copy of its disk is found out.
const SIGN_OF_LIFE: Duration = Duration::from_secs(10);
/// At so many times its cap, the log no longer waits for witnesses that are absent themselves.
const HARD_CAP_FACTOR: usize = 4;
const ABSENCE: Duration = Duration::from_secs(30);
const MAX_DISCARDED: u64 = 4096;

#[derive(Default)]
pub(super) struct Timers {
    /// The member that was last heard from, since this node last signed.
    pub heard_from: Option<NodeId>,
    /// When each member last sent something, or an event of its own arrived.
    pub heard_at: BTreeMap<NodeId, Duration>,
    /// The round for which this node last asked for promises.
    pub prepared_round: u64,
    progress_at: Duration,
    signed_at: Duration,
    sequencer_since: Duration,
    /// Since when there has been work and no progress.
    waiting_since: Option<Duration>,
    /// This node's share of the random part of the wait for a sequencer.
    hesitation: Duration,
    /// How often this node has repeated itself, and taken the lead, since the last progress.
    repeats: u32,
    takeovers: u32,
    repeated_at: Duration,
    /// Since when the log has been past its hard cap.
    overfull_since: Option<Duration>,
    next_pull: Duration,
    pulled_at: BTreeMap<NodeId, Duration>,
}

impl Timers {
    pub fn new(step: &mut Step, settings: &Settings) -> Self {
        let now = step.clock.uptime;
        let period = settings.pull_period.filter(|_| !settings.push);
        Self {
            progress_at: now,
            signed_at: now,
            hesitation: up_to(step, SUSPICION),
            next_pull: now + up_to(step, 2 * period.unwrap_or_default()),
            ..Self::default()
        }
    }

    pub fn note_progress(&mut self, step: &Step) {
        self.progress_at = step.clock.uptime;
        (self.waiting_since, self.repeats, self.takeovers) = (None, 0, 0);
    }

    pub fn note_signing(&mut self, step: &Step) {
        self.signed_at = step.clock.uptime;
    }

    pub fn note_new_sequencer(&mut self, step: &mut Step) {
        self.sequencer_since = step.clock.uptime;
        self.hesitation = up_to(step, SUSPICION);
    }

    pub fn note_pull(&mut self, step: &Step, member: NodeId) {
        self.pulled_at.insert(member, step.clock.uptime);
    }

    pub fn may_pull(&self, step: &Step, member: NodeId) -> bool {
        let last = self.pulled_at.get(&member);
        last.is_none_or(|&last| age(step, last) > STUCK)
    }

    pub fn pull_soon(&mut self, step: &Step) {
        self.next_pull = step.clock.uptime;
    }

    /// How long there has been work and no progress.
    pub fn waited(&self, step: &Step) -> Duration {
        self.waiting_since
            .map_or(Duration::ZERO, |at| age(step, at))
    }

    pub fn is_stuck(&self, step: &Step) -> bool {
        self.waited(step) >= STUCK
    }

    pub fn stalled_for(&self, step: &Step) -> Duration {
        age(step, self.progress_at)
    }
}

fn up_to(step: &mut Step, longest: Duration) -> Duration {
    longest.mul_f64(step.random.random())
}

impl Server {
    pub(super) fn keep_up(&mut self, step: &mut Step) -> Result<()> {
        self.add_own_entries(step);
        if self.has_work() {
            self.timers.waiting_since.get_or_insert(step.clock.uptime);
        } else {
            self.timers.waiting_since = None;
        }
        self.is_stirred |=
            self.catch_up.is_behind() || self.catch_up.is_copying() || !self.gaps.is_empty();
        if self.settings.push {
            self.repeat_if_stuck(step);
            self.replace_silent_sequencer(step);
            let is_due = age(step, self.timers.signed_at) > SIGN_OF_LIFE;
            self.has_news |= is_due && self.timers.heard_from.is_some();
            if self.has_news && self.may_speak() {
                self.sign(step, None)?;
                self.timers.heard_from = self.timers.heard_from.filter(|_| !is_due);
            }
        }
        self.pull_if_due(step);
        (self.outbox).remove_stale(&mut step.storage, step.clock.uptime);
        let obstacle = self.timers.is_stuck(step).then(|| self.obstacle(step));
        let (desk, standing) = self.desk();
        desk.expire(step, &standing, || {
            (obstacle.clone()).unwrap_or_else(|| "has not committed that far".into())
        })?;
        self.trim_log(step)?;
        self.ledger.sweep(&mut step.storage)
    }

    fn has_work(&self) -> bool {
        let mut voters = self.ledger.catalog().voters();
        !self.outbox.is_empty()
            || voters
                .any(|(id, _)| self.tally.candidate(id).is_some() && !self.log.is_convicted(id))
            || (self.sequencer.batches(self.ledger.round() + 1).next()).is_some()
            || self.evictions.unfinished(self.ledger.round()).is_some()
            || self.catch_up.is_behind()
    }

    /// Proposes the removal of convicted members, and this node's own joining.
    fn add_own_entries(&mut self, step: &mut Step) {
        if !self.may_sign() {
            return;
        }
        let catalog = self.ledger.catalog();
        let convictions = self.log.convictions();
        let convictions =
            convictions.filter(|proof| catalog.members.contains_key(&proof.culprit()));
        let mut entries: Vec<_> = convictions
            .map(|proof| Entry::Conviction(Box::new(proof.clone())))
            .collect();
        let me = catalog.members.get(&self.me);
        let is_asking = |entry: &Checked| {
            let own_key = step.credential.principal.key;
            matches!(entry, Checked::Catalog(proposal, author)
                if proposal.change == Change::Joined && author.key == own_key)
        };
        if me.is_some_and(|me| matches!(me.standing, Standing::Joining(_)))
            && self.is_introduced
            && !self.gaps.is_real(&self.sources(step))
            && !self.outbox.entries().any(is_asking)
        {
            let nonce = step.random.random();
            let joined = Proposal::unchecked(
                catalog.epoch,
                Change::Joined,
                vec![],
                nonce,
                &step.credential,
            );
            entries.push(Entry::Catalog(Box::new(joined)));
        }
        for entry in entries {
            if let Ok(checked) = entry.check(&step.credential.root) {
                self.outbox.add(step, entry, checked, Custody::Volatile);
                self.is_stirred |= self.outbox.has_unsent();
            }
        }
    }

    /// How much longer the pending work may take for its size.
    fn allowance(&self) -> Duration {
        let round = self.ledger.round() + 1;
        let accepted = self.sequencer.accepted(round);
        let bytes = accepted.map_or(0, |accepted| self.log.size_of(accepted.batch.event));
        Duration::from_micros((bytes.max(self.outbox.bytes()) / BYTES_PER_MICROSECOND) as u64)
    }

    fn repeat_if_stuck(&mut self, step: &mut Step) {
        let pause = STUCK * (1 << self.timers.repeats.min(2)) + self.allowance();
        let oldest = self.outbox.oldest().map(|arrived| age(step, arrived));
        let waited = self.timers.waited(step).max(oldest.unwrap_or_default());
        if waited.min(age(step, self.timers.repeated_at)) < pause {
            return;
        }
        self.timers.repeated_at = step.clock.uptime;
        self.timers.repeats += 1;
        self.timers.pull_soon(step);
        self.is_stirred = true;
        if self.is_connected() {
            self.outbox.rewind();
            self.timers.prepared_round = 0;
            if let Some(accepted) = self.sequencer.accepted(self.ledger.round() + 1) {
                let accepted = Peer::Ordering(Message::Accepted(accepted));
                step.untyped_send(self.other_members(step), Service::Gossip, &accepted);
            }
        }
    }

    fn replace_silent_sequencer(&mut self, step: &mut Step) {
        let timers = &self.timers;
        let patience = (SUSPICION + timers.hesitation) * (1 << timers.takeovers.min(2));
        let tenure = age(step, timers.sequencer_since).saturating_sub(self.allowance());
        let waited = timers.waited(step).saturating_sub(self.allowance());
        let oldest = self.outbox.oldest().map(|arrived| age(step, arrived));
        let is_silent = waited.min(tenure) > patience;
        let is_censoring = oldest.is_some_and(|oldest| oldest.min(tenure) > CENSORSHIP);
        if (is_silent || is_censoring)
            && self.is_connected()
            && self.may_speak()
            && self.counts_votes()
            && !self.sequencer.is_leading()
            && !self.catch_up.is_behind()
        {
            self.timers.takeovers += 1;
            self.seek_the_lead(step);
        }
    }

    fn pull_if_due(&mut self, step: &mut Step) {
        let Some(period) = self.settings.pull_period else {
            return;
        };
        if step.clock.uptime < self.timers.next_pull {
            return;
        }
        self.timers.next_pull = step.clock.uptime + up_to(step, 2 * period);
        let mut members = self.other_members(step);
        if self.is_introduced {
            members = Vec::from_iter(members.choose(&mut step.random).copied());
        } else {
            members.retain(|member| !self.introduced_by.contains(member));
        }
        for member in members {
            self.pull_from(step, member);
        }
    }

    /// Discards the events that the time-table shows nobody to need. Past the log's cap, it is
    /// enough that an absent member could get their effects attested.
    fn trim_log(&mut self, step: &mut Step) -> Result<()> {
        let catalog = self.ledger.catalog().clone();
        let mut others = self.other_members(step);
        others.retain(|&id| !self.log.is_convicted(id));
        let is_over_cap = self.log.bytes() > self.settings.log_bytes;
        let is_overfull = self.log.bytes() / HARD_CAP_FACTOR > self.settings.log_bytes;
        let since = self.timers.overfull_since.unwrap_or(step.clock.uptime);
        self.timers.overfull_since = is_overfull.then_some(since);
        let rounds = others.iter().map(|&id| self.peers.confirmed_round(id));
        let common_round = rounds.min().unwrap_or(u64::MAX);
        for author in self.log.authors() {
            if catalog.former.contains_key(&author) {
                let round = *self
                    .former_since
                    .entry(author)
                    .or_insert(self.ledger.round());
                let shared_round = self.shared_round(step, |id| self.peers.confirmed_round(id));
                if (is_over_cap && shared_round >= round) || common_round >= round {
                    self.log.forget(&mut step.storage, author)?;
                    self.tally.forget_chain(author);
                    self.peers.forget(author);
                    self.former_since.remove(&author);
                    continue;
                }
            }
            let (floor, head) = (self.log.floor(author), self.log.head(author).sequence);
            let own = self.tally.settled(author, head);
            if own <= floor {
                continue;
            }
            let claim = |id: &NodeId| self.peers.settled(*id, author);
            // Their claims may be of another chain, if its author has signed two.
            let common = self.settled_by(common_round, author, own).unwrap_or(0);
            let mut through = others.iter().map(claim).fold(common, u64::min);
            if is_over_cap {
                let attested = self.attestable(step, &others, author, own);
                // The newer half stays, for members that are only a little behind.
                through = through.max(attested.min(floor.midpoint(head + 1)));
            }
            let through = through.min(floor + MAX_DISCARDED);
            (self.log).discard_through(&mut step.storage, author, through)?;
        }
        Ok(())
    }

    /// The last round that enough other voters have reached to attest it along with this node, even
    /// if some of them are lying.
    pub(super) fn shared_round(&self, step: &Step, round_of: impl Fn(NodeId) -> u64) -> u64 {
        let catalog = self.ledger.catalog();
        let voters = catalog.voters().map(|(id, _)| id);
        let others: Vec<_> = voters
            .filter(|&id| id != self.me && !self.log.is_convicted(id))
            .collect();
        let present = others
            .iter()
            .filter(|&&id| !self.is_absent(step, id))
            .count();
        let tolerance = self.tolerance(step);
        let fewest = tolerance.max(catalog.attestations_needed() - 1);
        let needed = tolerance.saturating_mul(2).min(present).max(fewest);
        match needed.min(others.len()) {
            0 => u64::MAX,
            needed => reached_by(needed, others.into_iter().map(round_of)),
        }
    }

    fn is_absent(&self, step: &Step, member: NodeId) -> bool {
        let heard_at = self.timers.heard_at.get(&member).copied();
        member != self.me && age(step, heard_at.unwrap_or_default()) > ABSENCE
    }

    /// How much of the `own` settled part of a chain was settled here by `round` already. That is not
    /// known of a round that has left the history.
    fn settled_by(&self, round: u64, author: NodeId, own: u64) -> Option<u64> {
        if round >= self.ledger.round() {
            return Some(own);
        }
        let (_, settled) = self.ledger.settled_at(round)?;
        Some(own.min(settled.get(&author).copied().unwrap_or(0)))
    }

    /// How much of the `own` settled part of a chain each of `others` has, or could skip on the
    /// word of enough voters. Some of those who say that they have it may be lying.
    fn attestable(&self, step: &Step, others: &[NodeId], author: NodeId, own: u64) -> u64 {
        // A member that catches up will get no further than the other witnesses, and ask about then.
        let round = self.shared_round(step, |id| self.peers.confirmed_round(id));
        let own = match self.settled_by(round, author, own) {
            Some(settled) => settled,
            // The witnesses may never return, and their claims below still limit what goes.
            None if self.timers.overfull_since.is_some() => own,
            None => 0,
        };
        let claim = |id| match id == self.me {
            true => own,
            false => self.peers.settled(id, author),
        };
        let is_absent = |id| self.is_absent(step, id);
        let fewest = self.ledger.catalog().attestations_needed();
        let other_liars = self.ledger.catalog().default_tolerance().saturating_sub(1);
        let voters = self.electorate().weights;
        let reach = |&member: &NodeId| {
            let witnesses = voters.keys().copied().filter(|&id| id != member);
            let tolerance = self.peers.latest(member).map(|status| status.tolerance);
            let tolerance = tolerance.unwrap_or(self.tolerance(step));
            let fewest = fewest.min(witnesses.clone().count()).max(1);
            // This may be more than there are, and then the member is waited for.
            let mut needed = tolerance.saturating_mul(2).saturating_add(1).max(fewest);
            match self.timers.overfull_since {
                Some(_) if is_absent(member) => {
                    let present = witnesses.clone().filter(|&id| !is_absent(id)).count();
                    needed = needed.min(present).max(fewest);
                }
                // A liar can stay in touch, and claim any tolerance and no progress. So can others.
                Some(since) if age(step, since) > ABSENCE => {
                    let honest = witnesses.clone().count().saturating_sub(other_liars);
                    needed = needed.min(honest).max(fewest);
                }
                _ => {}
            }
            claim(member).max(reached_by(needed, witnesses.map(claim)))
        };
        others.iter().map(reach).fold(own, u64::min)
    }
}
