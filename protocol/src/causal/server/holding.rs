//! Decides when a signed write becomes visible, and holds it back until then.
//!
//! A write waits while it is stamped ahead of the cluster's time, while its certificate or its key
//! no longer counts and, where writers are untrusted, until its causes are known to exist. The word
//! of `b + 1` peers does as well, since one of them is honest and has checked. So whatever an
//! honest node shows can be depended on. What is held is in memory, bounded, and unacknowledged.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use bytes::Bytes;
use quorate_engine::Result;
use rand::RngExt;

use super::replica::Replica;
use crate::causal::batch::Verified;
use crate::causal::clocks::MAX_AHEAD;
use crate::causal::{Gossip, Need, Position, Stamp};
use crate::identity::PublicKey;
use crate::ids::{Epoch, NodeId};
use crate::runtime::{Refusal, Step, Storage, Ticket};

pub const MAX_HELD_PER_CALLER: usize = 64;
const MAX_HELD_PER_PEER: usize = 1024;
/// Nothing more is held for one caller or peer once it has this much.
const FULL_BYTES: usize = 16 << 20;
const FULL_BYTES_OF_ALL_CALLERS: usize = 256 << 20;
const MAX_NEEDS_PER_MESSAGE: usize = 4096;
/// A caller is told why it waits after this long. Its write is held for longer, in case it retries.
pub const ANSWER_WITHIN: Duration = Duration::from_millis(400);
const HOLD_FOR: Duration = Duration::from_secs(10);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Origin {
    Caller(PublicKey, Ticket),
    /// A peer's feed. It does not count as copied past this position while the batch is held.
    Feed(NodeId, Position),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Obstacle {
    Causes,
    Time,
    Certificate,
    Key,
}

pub struct Held {
    pub batch: Verified,
    pub origin: Origin,
    pub obstacle: Obstacle,
    pub since: Duration,
    size_bytes: usize,
    /// The causes that are not yet known to exist.
    missing: Vec<(Bytes, Stamp)>,
    /// The last epoch in which its frontiers were checked, and whether they could be reached.
    frontiers: Option<(Epoch, bool)>,
    confirmed: BTreeMap<Need, BTreeSet<NodeId>>,
}

impl Obstacle {
    /// Completes "held back, because …".
    pub fn reason(self) -> &'static str {
        match self {
            Self::Causes => "its causes have not arrived",
            Self::Time => "it is stamped ahead of the nodes' clocks",
            Self::Certificate => "its writer's certificate is revoked or has expired",
            Self::Key => "it is sealed under a key that is not in use",
        }
    }
}

impl Held {
    pub fn peer(&self) -> Option<NodeId> {
        match self.origin {
            Origin::Feed(node, _) => Some(node),
            Origin::Caller(..) => None,
        }
    }

    /// Whether only a later write of its keys is likely to end the wait.
    pub fn is_barred(&self) -> bool {
        matches!(self.obstacle, Obstacle::Certificate | Obstacle::Key)
    }

    /// Whether a caller is waiting for the answer.
    pub fn is_awaited(&self) -> bool {
        matches!(self.origin, Origin::Caller(_, ticket) if ticket != Ticket::NONE)
    }

    fn caller(&self) -> Option<PublicKey> {
        match self.origin {
            Origin::Caller(key, _) => Some(key),
            Origin::Feed(..) => None,
        }
    }

    fn needs(&self) -> Vec<Need> {
        if self.obstacle == Obstacle::Causes {
            let missing = self.missing.iter().cloned();
            return missing.map(|(key, it)| Need::Version(key, it)).collect();
        }
        let versions = self.batch.versions();
        versions
            .map(|(_, write, it)| Need::Exactly(write.key.clone(), it))
            .collect()
    }

    fn is_confirmed(&self, need: &Need, faulty: usize) -> bool {
        self.confirmed.get(need).is_some_and(|by| by.len() > faulty)
    }
}

impl Replica {
    /// Takes a batch, or holds it. Returns false if it must be held and there is no room.
    pub fn offer(&mut self, step: &mut Step, batch: Verified, origin: Origin) -> Result<bool> {
        let mut missing = Vec::new();
        if self.entry.policy.untrusted_writers() {
            missing.extend(batch.header().causes.entries.clone());
        }
        let mut held = Held {
            size_bytes: batch.batch().size_bytes(),
            batch,
            origin,
            obstacle: Obstacle::Causes,
            since: step.clock.uptime,
            missing,
            frontiers: None,
            confirmed: BTreeMap::new(),
        };
        if self.try_to_release(step, &mut held)? {
            return Ok(true);
        }
        let caller = held.caller();
        if caller.is_some() {
            let is_retry = |old: &Held| old.caller() == caller && old.batch.id() == held.batch.id();
            for old in self.held.extract_if(.., |old| is_retry(old)) {
                excuse(step, &old);
            }
        }
        let has_room = self.has_room_for(&held);
        if has_room {
            self.held.push(held);
        }
        Ok(has_room)
    }

    /// Takes every held batch that no longer has to wait.
    pub fn release_held(&mut self, step: &mut Step) -> Result<()> {
        loop {
            let count = self.held.len();
            let mut outcome = Ok(());
            let mut all = std::mem::take(&mut self.held);
            all.retain_mut(|held| {
                let released = self.try_to_release(step, held);
                !released.unwrap_or_else(|error| {
                    outcome = Err(error);
                    false
                })
            });
            self.held = all;
            outcome?;
            if self.held.len() == count {
                return Ok(());
            }
        }
    }

    /// Tells callers why they wait, and forgets the writes that they have given up.
    pub fn expire_held(&mut self, step: &mut Step) {
        self.held.retain_mut(|held| {
            let waited = step.clock.uptime.saturating_sub(held.since);
            let Some(caller) = held.caller().filter(|_| waited >= ANSWER_WITHIN) else {
                return true;
            };
            excuse(step, held);
            held.origin = Origin::Caller(caller, Ticket::NONE);
            waited < HOLD_FOR
        });
    }

    /// Asks the peers about what the held batches need. Each source gets a message of its own, so
    /// that none can crowd out another.
    pub fn inquire(&self, step: &mut Step) {
        let sources = self.peers.keys().copied().map(Some).chain([None]);
        for source in sources {
            let held = self.held.iter().filter(|held| held.peer() == source);
            // From a random place, so that those which are never confirmed hide no others.
            let first = step.random.random_range(0..held.clone().count().max(1));
            let held = held.clone().skip(first).chain(held.take(first));
            let needs = held.flat_map(Held::needs).take(MAX_NEEDS_PER_MESSAGE);
            let needs: BTreeSet<Need> = needs.collect();
            if !needs.is_empty() {
                let message = Gossip::Inquire(needs.into_iter().collect());
                self.gossip(step, self.peers.keys().copied(), message);
            }
        }
    }

    pub fn answer_inquiry(&self, step: &mut Step, from: NodeId, needs: Vec<Need>) -> Result<()> {
        let (store, mut met) = (&self.state.store, Vec::new());
        for need in needs.into_iter().take(MAX_NEEDS_PER_MESSAGE) {
            let is_met = match &need {
                Need::Version(key, stamp) => store.reaches(&step.storage, key, stamp)?,
                Need::Exactly(key, it) => store.versions(&step.storage, key)?.find(it).is_some(),
            };
            met.extend(is_met.then_some(need));
        }
        if !met.is_empty() {
            self.gossip(step, [from], Gossip::Confirm(met));
        }
        Ok(())
    }

    pub fn confirm(&mut self, from: NodeId, needs: Vec<Need>) {
        let needs: BTreeSet<Need> = needs.into_iter().collect();
        for held in &mut self.held {
            for need in held.needs().into_iter().filter(|it| needs.contains(it)) {
                self.stirred |= held.confirmed.entry(need).or_default().insert(from);
            }
        }
    }

    fn try_to_release(&mut self, step: &mut Step, held: &mut Held) -> Result<bool> {
        if let Some(obstacle) = self.obstacle(step, held)? {
            held.obstacle = obstacle;
            if !self.keep_only_confirmed(&step.storage, held)? {
                return Ok(false);
            }
            // A peer's batch need not be waited for once it could change nothing.
            if held.batch.versions().next().is_none() {
                return Ok(true);
            }
        }
        self.take(step, &held.batch)?;
        if let Origin::Caller(_, ticket) = held.origin {
            let time = self.cluster_time(step);
            step.untyped_reply(ticket, &time);
        }
        Ok(true)
    }

    fn obstacle(&mut self, step: &Step, held: &mut Held) -> Result<Option<Obstacle>> {
        let (catalog, faulty, time) = (step.catalog(), self.faulty(), self.cluster_time(step));
        let (header, author, keys) = (held.batch.header(), held.batch.author(), &self.entry.keys);
        if header.time > time + MAX_AHEAD {
            return Ok(Some(Obstacle::Time));
        }
        // A peer may have taken it long ago, when the certificate was still good.
        let judged_at = held.peer().map_or(time, |_| header.time);
        if catalog.admits(author, judged_at).is_err() {
            return Ok(Some(Obstacle::Certificate));
        }
        let is_in_use = keys.knows(header.key_epoch) && header.key_epoch >= self.state.keys_from;
        if held.batch.has_values() && !is_in_use {
            return Ok(Some(Obstacle::Key));
        }
        if !self.entry.policy.untrusted_writers() {
            return Ok(None);
        }
        while let Some((key, stamp)) = held.missing.last() {
            if !held.is_confirmed(&Need::Version(key.clone(), *stamp), faulty)
                && !self.state.store.reaches(&step.storage, key, stamp)?
            {
                return Ok(Some(Obstacle::Causes));
            }
            held.missing.pop();
        }
        let epoch = self.entry.changed;
        if held.frontiers.is_none_or(|(checked, _)| checked != epoch) {
            let mut frontiers = header.causes.frontiers.iter();
            let reachable = frontiers.all(|frontier| frontier.is_reachable(&catalog, &self.entry));
            held.frontiers = Some((epoch, reachable));
        }
        Ok((held.frontiers != Some((epoch, true))).then_some(Obstacle::Causes))
    }

    /// If each write is either on `b + 1` peers or superseded here, drops the superseded ones.
    /// That the peers have one write of a batch says nothing for its others.
    fn keep_only_confirmed(&self, storage: &Storage, held: &mut Held) -> Result<bool> {
        let mut superseded = Vec::new();
        for (index, write, stamp) in held.batch.versions() {
            if held.is_confirmed(&Need::Exactly(write.key.clone(), stamp), self.faulty()) {
                continue;
            }
            if !self.state.store.reaches(storage, &write.key, &stamp)? {
                return Ok(false);
            }
            superseded.push(index);
        }
        // A caller must not be told that causes exist which nobody has checked.
        if held.peer().is_none() && superseded.len() == held.batch.versions().count() {
            return Ok(false);
        }
        held.batch.omit(superseded);
        Ok(true)
    }

    fn has_room_for(&self, new: &Held) -> bool {
        let source = |held: &Held| (held.peer(), held.caller());
        let same = || self.held.iter().filter(|held| source(held) == source(new));
        let callers = self.held.iter().filter(|held| held.peer().is_none());
        let size = |held: &Held| held.size_bytes;
        same().map(size).sum::<usize>() < FULL_BYTES
            && match new.origin {
                Origin::Feed(..) => same().count() < MAX_HELD_PER_PEER,
                Origin::Caller(..) => {
                    same().count() < MAX_HELD_PER_CALLER
                        && callers.map(size).sum::<usize>() < FULL_BYTES_OF_ALL_CALLERS
                }
            }
    }
}

fn excuse(step: &mut Step, held: &Held) {
    if let Origin::Caller(_, ticket) = held.origin {
        let why = format!("holds the write back, because {}", held.obstacle.reason());
        step.refuse(ticket, Refusal::NotReady(why));
    }
}
