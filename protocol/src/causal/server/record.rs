//! The part of a replica that survives a restart.
//!
//! The record is committed together with the writes that it speaks of, or after them, so after a
//! crash it never claims more than the disk has.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};

use super::store::Store;
use super::tables::REPLICAS;
use crate::catalog::KeyspaceEntry;
use crate::causal::frontier::{Coverage, Position};
use crate::ids::{KeyEpoch, NodeId, Time};
use crate::runtime::Storage;

/// While a replica runs, only its `LocalCopy` changes this.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(in crate::causal) struct ReplicaRecord {
    pub(super) store: Store,
    /// The keyspace was dropped or has moved away, and the store is being erased.
    pub(super) retired: bool,
    pub(super) coverage: Coverage,
    /// Where to go on reading each peer's feed after a restart.
    pub(super) cursors: BTreeMap<NodeId, Position>,
    /// The time of the latest batch that was applied.
    pub(super) latest: Time,
    /// The node's clock must not fall behind this, or new writes would lose to stored ones.
    pub(super) clock_floor: Time,
    /// The versions that the feed superseded up to here are gone.
    pub(super) pruned: Position,
    /// Values under older encryption keys are refused, since those are about to be forgotten.
    pub(super) keys_from: KeyEpoch,
    /// The writers that signed two values with one timestamp.
    pub(super) equivocators: BTreeSet<String>,
}

impl ReplicaRecord {
    /// The record of a node that has just been given the keyspace.
    pub(super) fn new(entry: &KeyspaceEntry) -> Self {
        Self {
            store: Store::new(entry.id, entry.changed),
            retired: false,
            coverage: Coverage::default(),
            cursors: BTreeMap::new(),
            latest: Time(0),
            clock_floor: Time(0),
            pruned: Position(0),
            keys_from: KeyEpoch(0),
            equivocators: BTreeSet::new(),
        }
    }

    pub(super) fn save(&self, storage: &mut Storage) {
        storage.save(REPLICAS, &self.store.key(&[]), self);
    }
}
