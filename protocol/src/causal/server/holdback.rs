//! The hold-back queue: the batches that may not yet be shown.
//!
//! What is held is in memory and unacknowledged. Each caller and each peer has a bound of its own,
//! so that none can take another's room.

use std::collections::BTreeSet;
use std::time::Duration;

use quorate_engine::Result;
use rand::RngExt;

use super::held::{HeldBatch, Origin};
use super::local::LocalCopy;
use crate::causal::batch::VerifiedBatch;
use crate::causal::message::{Need, PeerMessage};
use crate::ids::{KeyspaceId, NodeId};
use crate::runtime::Step;

/// How many batches a replica holds back for one credential, and how many of its vouches may wait.
pub const MAX_HELD_PER_CALLER: usize = 64;
const MAX_HELD_PER_PEER: usize = 1024;
/// Nothing more is held for one caller or peer once it has this much.
const FULL_BYTES: usize = 16 << 20;
const ALL_CALLERS_FULL_BYTES: usize = 256 << 20;
const MAX_NEEDS_PER_MESSAGE: usize = 4096;
/// After this long, a waiting caller is refused with the reason.
pub(super) const ANSWER_WITHIN: Duration = Duration::from_millis(400);
/// A caller's batch is held for longer than that, in case the caller retries.
const HOLD_FOR: Duration = Duration::from_secs(10);

/// In order of arrival.
#[derive(Default)]
pub(super) struct Holdback(Vec<HeldBatch>);

impl Holdback {
    pub(super) fn len(&self) -> usize {
        self.0.len()
    }

    pub(super) fn iter(&self) -> impl Iterator<Item = &HeldBatch> + Clone {
        self.0.iter()
    }

    /// Applies a batch, or holds it. Returns false if it must be held and there is no room.
    pub(super) fn submit(
        &mut self,
        step: &mut Step,
        local: &mut LocalCopy,
        batch: VerifiedBatch,
        origin: Origin,
    ) -> Result<bool> {
        let mut new = HeldBatch::new(step, local, batch, origin);
        if new.try_release(step, local)? {
            return Ok(true);
        }
        if let caller @ Some(_) = new.caller() {
            let id = new.batch().id();
            let is_retried = |old: &mut HeldBatch| old.caller() == caller && old.batch().id() == id;
            for mut old in self.0.extract_if(.., is_retried) {
                old.refuse_caller(step);
            }
        }
        let has_room = self.has_room_for(&new);
        if has_room {
            self.0.push(new);
        }
        Ok(has_room)
    }

    /// Applies every batch that no longer has to wait. One may be the cause of another.
    pub(super) fn release(&mut self, step: &mut Step, local: &mut LocalCopy) -> Result<()> {
        loop {
            let (count, mut outcome) = (self.len(), Ok(()));
            self.0.retain_mut(|held| {
                !held.try_release(step, local).unwrap_or_else(|error| {
                    outcome = Err(error);
                    false
                })
            });
            outcome?;
            if self.len() == count {
                return Ok(());
            }
        }
    }

    /// Tells callers why they wait, and drops the batches that they have given up.
    pub(super) fn expire(&mut self, step: &mut Step) {
        self.0.retain_mut(|held| {
            let waited = held.waited(step);
            if waited >= ANSWER_WITHIN {
                held.refuse_caller(step);
            }
            held.peer().is_some() || waited < HOLD_FOR
        });
    }

    /// Drops the batches that came from the feeds of peers that fail `keep`.
    pub(super) fn retain_peers(&mut self, keep: impl Fn(NodeId) -> bool) {
        self.0.retain(|held| held.peer().is_none_or(&keep));
    }

    /// Asks the peers about what the held batches need. There is one message for the batches of
    /// each peer and one for those of callers, so that no source can fill another's.
    pub(super) fn inquire(&self, step: &mut Step, keyspace: KeyspaceId, peers: &[NodeId]) {
        for source in peers.iter().copied().map(Some).chain([None]) {
            let held = self.iter().filter(|held| held.peer() == source);
            // Start at random, so that batches which are never confirmed hide no others.
            let first = step.random.random_range(0..held.clone().count().max(1));
            let held = held.clone().skip(first).chain(held.take(first));
            let needs = held.flat_map(HeldBatch::needs).take(MAX_NEEDS_PER_MESSAGE);
            let needs: BTreeSet<Need> = needs.collect();
            if !needs.is_empty() {
                let message = PeerMessage::Inquire(needs.into_iter().collect());
                step.send(peers.iter().copied(), &message.about(keyspace));
            }
        }
    }

    /// Takes a peer's response to an inquiry. Returns whether any of it is new.
    pub(super) fn confirm(&mut self, peer: NodeId, met: Vec<Need>) -> bool {
        let (met, mut is_new) = (BTreeSet::from_iter(met), false);
        for held in &mut self.0 {
            is_new |= held.confirm(peer, &met);
        }
        is_new
    }

    fn has_room_for(&self, new: &HeldBatch) -> bool {
        let source = |held: &HeldBatch| (held.peer(), held.caller());
        let same = || self.iter().filter(|held| source(held) == source(new));
        let callers = self.iter().filter(|held| held.peer().is_none());
        same().map(HeldBatch::size_bytes).sum::<usize>() < FULL_BYTES
            && match new.peer() {
                Some(_) => same().count() < MAX_HELD_PER_PEER,
                None => {
                    same().count() < MAX_HELD_PER_CALLER
                        && callers.map(HeldBatch::size_bytes).sum::<usize>()
                            < ALL_CALLERS_FULL_BYTES
                }
            }
    }
}

/// Tells a peer which of the needs of its own held batches this node has.
pub(super) fn answer_inquiry(
    step: &mut Step,
    local: &LocalCopy,
    peer: NodeId,
    needs: Vec<Need>,
) -> Result<()> {
    let (store, mut met) = (local.store(), Vec::new());
    for need in needs.into_iter().take(MAX_NEEDS_PER_MESSAGE) {
        let is_met = match &need {
            Need::Version(key, stamp) => store.reaches(&step.storage, key, stamp)?,
            Need::Exactly(key, stamp) => store.versions(&step.storage, key)?.find(stamp).is_some(),
        };
        met.extend(is_met.then_some(need));
    }
    if !met.is_empty() {
        step.send([peer], &PeerMessage::Confirm(met).about(store.keyspace()));
    }
    Ok(())
}
