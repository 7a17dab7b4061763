//! This node's copy of one keyspace: the writes that it shows, and how much of each feed they cover.
//!
//! Every change to the stored record goes through here. Each feed's watermark only rises, and so do
//! the settled epoch, the clock's floor and the position up to which the store is pruned.

use std::collections::BTreeSet;
use std::mem;
use std::sync::Arc;
use std::time::Duration;

use quorate_engine::Result;

use super::clock::ReplicaClock;
use super::recent::RecentBatches;
use super::record::ReplicaRecord;
use super::stability::{ALWAYS_STABLE, Stability};
use super::store::Store;
use crate::catalog::KeyspaceEntry;
use crate::causal::batch::VerifiedBatch;
use crate::causal::frontier::{Coverage, Position, Watermark};
use crate::causal::quorums::has_copied_enough;
use crate::ids::{Digest, KeyEpoch, NodeId, Time};
use crate::runtime::{Step, Storage};

const MAX_NAMED_EQUIVOCATORS: usize = 64;
const ROWS_PRUNED_PER_TICK: usize = 512;

pub(super) struct LocalCopy {
    entry: Arc<KeyspaceEntry>,
    /// The uptime at which this node learned of the keyspace's last change.
    changed_at: Duration,
    record: ReplicaRecord,
    clock: ReplicaClock,
    recent: RecentBatches,
    stability: Stability,
    is_unsaved: bool,
    /// It has gained versions or coverage that a held batch, a vouch or a peer may be waiting for.
    has_grown: bool,
}

impl LocalCopy {
    pub(super) fn new(step: &Step, entry: Arc<KeyspaceEntry>, mut record: ReplicaRecord) -> Self {
        record.coverage.feeds.insert(step.id, record.store.head());
        Self {
            entry,
            changed_at: step.clock.uptime,
            clock: ReplicaClock::new(record.clock_floor, step.clock.uptime),
            record,
            recent: RecentBatches::default(),
            stability: Stability::default(),
            is_unsaved: false,
            has_grown: false,
        }
    }

    /// Takes up the keyspace as the catalog now has it.
    pub(super) fn follow(&mut self, step: &Step, entry: Arc<KeyspaceEntry>, peers: &[NodeId]) {
        if entry.changed != self.entry.changed {
            self.changed_at = step.clock.uptime;
        }
        self.stability.retain(|peer| peers.contains(&peer));
        self.entry = entry;
    }

    /// Records that the node no longer keeps the keyspace, and returns the store to erase.
    pub(super) fn retire(mut self, storage: &mut Storage) -> Store {
        self.record.retired = true;
        self.record.save(storage);
        self.record.store
    }

    pub(super) fn entry(&self) -> &KeyspaceEntry {
        &self.entry
    }

    pub(super) fn faulty(&self) -> usize {
        self.entry.policy.faulty()
    }

    pub(super) fn store(&self) -> &Store {
        &self.record.store
    }

    pub(super) fn coverage(&self) -> &Coverage {
        &self.record.coverage
    }

    /// The time of the latest batch that was applied.
    pub(super) fn latest(&self) -> Time {
        self.record.latest
    }

    pub(super) fn equivocators(&self) -> &BTreeSet<String> {
        &self.record.equivocators
    }

    pub(super) fn own_time(&self, step: &Step) -> Time {
        self.clock.own_time(step)
    }

    pub(super) fn cluster_time(&mut self, step: &Step) -> Time {
        self.clock.cluster_time(step, &self.entry)
    }

    /// Whether values under this encryption key may still be applied.
    pub(super) fn is_key_in_use(&self, key_epoch: KeyEpoch) -> bool {
        self.entry.keys.knows(key_epoch) && key_epoch >= self.record.keys_from
    }

    /// Stops applying values under any encryption key but the newest.
    pub(super) fn close_older_keys(&mut self, storage: &mut Storage) {
        self.record.keys_from = self.entry.keys.epoch();
        self.record.save(storage);
    }

    /// Whether every write of this batch is here, or superseded here.
    pub(super) fn has_whole(&self, storage: &Storage, id: Digest) -> Result<bool> {
        Ok(self.recent.contains(id) || self.store().has_whole(storage, id)?)
    }

    /// Makes a batch's writes visible.
    pub(super) fn apply(&mut self, step: &mut Step, batch: &VerifiedBatch) -> Result<()> {
        // Positions follow the clock, so a node that was restored from a copy repeats none.
        let (min_position, stable) = (Position(step.clock.now.0), self.stable());
        let record = &mut self.record;
        let has_twin = (record.store).insert(&mut step.storage, batch, min_position, stable)?;
        if has_twin && record.equivocators.len() < MAX_NAMED_EQUIVOCATORS {
            record.equivocators.insert(batch.author().name.clone());
        }
        let time = batch.header().time;
        let floor = self.clock.raise_floor(step, &self.entry, time);
        debug_assert!(floor >= record.clock_floor, "the clock's floor only rises");
        (record.clock_floor, record.latest) = (floor, record.latest.max(time));
        self.set_watermark(step.id, self.store().head());
        if batch.is_whole() {
            self.recent.insert(batch.id());
        }
        (self.has_grown, self.is_unsaved) = (true, true);
        Ok(())
    }

    /// Drops some of the versions that stable ones have superseded.
    pub(super) fn prune(&mut self, storage: &mut Storage) -> Result<()> {
        let (stable, record) = (self.stable(), &mut self.record);
        if stable == ALWAYS_STABLE || stable <= record.pruned {
            return Ok(());
        }
        let feed = record.store.feed(storage, record.pruned);
        let mut rows: Vec<_> = feed.take(ROWS_PRUNED_PER_TICK).collect::<Result<_>>()?;
        rows.retain(|&(position, _)| position <= stable);
        for (position, _) in rows {
            storage.lazily(|storage| record.store.prune(storage, position, stable))?;
            debug_assert!(position > record.pruned, "pruning only moves forward");
            (record.pruned, self.is_unsaved) = (position, true);
        }
        Ok(())
    }

    /// Takes from a peer's pull its clock, and how far it has copied this node's feed.
    pub(super) fn note_pull(&mut self, step: &Step, peer: NodeId, time: Time, covered: Position) {
        self.clock.note_peer(peer, time, step.clock.uptime);
        self.stability.acknowledge(peer, covered);
    }

    /// How far a peer's feed is covered. From now on the coverage lists that peer.
    pub(super) fn track_feed(&mut self, peer: NodeId) -> Watermark {
        *self.record.coverage.feeds.entry(peer).or_default()
    }

    /// Starts on a peer's new feed. That peer has lost its copy, so its acknowledgement is void.
    pub(super) fn restart_feed(&mut self, peer: NodeId, start: Watermark) {
        self.set_watermark(peer, start);
        self.record.cursors.remove(&peer);
        self.stability.retain(|other| other != peer);
    }

    /// Where to go on reading a peer's feed after a restart.
    pub(super) fn cursor(&self, peer: NodeId) -> Position {
        self.record.cursors.get(&peer).copied().unwrap_or_default()
    }

    pub(super) fn set_cursor(&mut self, peer: NodeId, cursor: Position) {
        self.is_unsaved |= self.record.cursors.insert(peer, cursor) != Some(cursor);
    }

    /// Records that all of a peer's feed up to `head` is applied or superseded here.
    pub(super) fn cover_feed(&mut self, peer: NodeId, head: Position) {
        let mut watermark = self.track_feed(peer);
        watermark.position = watermark.position.max(head);
        self.set_watermark(peer, watermark);
        (self.has_grown, self.is_unsaved) = (true, true);
    }

    /// Whether this node holds every frontier from before the keyspace's last change.
    pub(super) fn is_settled(&self) -> bool {
        self.coverage().settled >= self.entry.changed
    }

    /// Settles, if enough peers' feeds were `copied` to their ends after those peers learned of the
    /// last change. Each earlier frontier has an honest witness among them.
    pub(super) fn settle(&mut self, step: &mut Step, copied: impl Fn(NodeId) -> bool) {
        let epoch = self.entry.changed;
        let copied = |node| {
            let feed = self.coverage().feeds.get(&node);
            node == step.id || copied(node) && feed.is_some_and(|feed| feed.joined <= epoch)
        };
        let waited = step.clock.uptime.saturating_sub(self.changed_at);
        if !self.is_settled() && has_copied_enough(&step.catalog(), &self.entry, copied, waited) {
            let old = mem::replace(&mut self.record.coverage.settled, epoch);
            debug_assert!(epoch > old, "the settled epoch only rises");
            self.record.save(&mut step.storage);
            self.has_grown = true;
        }
    }

    /// Whether it has gained versions or coverage since the last call.
    pub(super) fn take_growth(&mut self) -> bool {
        mem::take(&mut self.has_grown)
    }

    /// Adds the record to the pending writes, if it has changed.
    pub(super) fn save(&mut self, storage: &mut Storage) {
        if mem::take(&mut self.is_unsaved) {
            storage.lazily(|storage| self.record.save(storage));
        }
    }

    fn stable(&self) -> Position {
        let head = self.store().head().position;
        self.stability.watermark(&self.entry.policy, head)
    }

    fn set_watermark(&mut self, node: NodeId, watermark: Watermark) {
        let old = self.record.coverage.feeds.insert(node, watermark);
        debug_assert!(old <= Some(watermark), "a feed's watermark only rises");
    }
}
