//! A node's copy of one counter keyspace.
//!
//! Its state is saved in the same batch as the records that changed it, so a generation is closed
//! on disk before anyone hears that it is.

use std::time::Duration;

use quorate_engine::Result;
use rand::RngExt;
use serde::{Deserialize, Serialize};

use super::checks::{check_key, each_record};
use super::generations::{GenerationWatermarks, Generations};
use super::page::read_page;
use super::rows::keyspace_prefix;
use super::store::{Novelty, RecordStore, Usage};
use crate::catalog::KeyspaceEntry;
use crate::counter::message::{CounterRecords, ProbeReply, RecordPage, RecordRange};
use crate::counter::record::{Generation, Record};
use crate::ids::{KeyEpoch, KeyspaceId};
use crate::runtime::{Service, Step, Storage, Table};

/// A `(KeyspaceId, ReplicaState)` for each keyspace.
pub(in crate::counter) const REPLICAS: Table = Table::new(Service::Counter, 0);

/// What a [`Replica`] and its parts keep on disk.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(in crate::counter) struct ReplicaState {
    current: Generation,
    closed: Generation,
    unused: Generation,
    oldest_key: KeyEpoch,
    subtotals: u64,
    size_bytes: u64,
}

/// What [`Replica::merge`] left out, beyond the records that were not new.
#[derive(Default)]
pub(super) struct Rejected {
    pub(super) any_forged: bool,
    pub(super) any_fenced: bool,
}

pub(super) struct Replica {
    keyspace: KeyspaceId,
    generations: Generations,
    records: RecordStore,
    /// The fence: no record under an older key is taken, not even from a peer.
    oldest_key: KeyEpoch,
    /// Changes with the records and the closed generation. It is not stored, and starts at random
    /// so that a peer does not mistake a restarted replica for an unchanged one.
    revision: u64,
    /// What is on disk, or on its way there.
    saved: ReplicaState,
}

impl Replica {
    /// Every replica that is on disk.
    pub(super) fn load_all(step: &mut Step) -> Result<Vec<Self>> {
        let rows = step.storage.scan_prefix(REPLICAS, &[]);
        rows.map(|row| {
            let (keyspace, state) = Storage::decode(&row?.1)?;
            Ok(Self::new(
                keyspace,
                state,
                step.random.random(),
                step.clock.uptime,
            ))
        })
        .collect()
    }

    pub(super) fn empty(step: &mut Step, keyspace: KeyspaceId) -> Self {
        let revision = step.random.random();
        Self::new(
            keyspace,
            ReplicaState::default(),
            revision,
            step.clock.uptime,
        )
    }

    fn new(keyspace: KeyspaceId, state: ReplicaState, revision: u64, uptime: Duration) -> Self {
        let watermarks = GenerationWatermarks {
            current: state.current,
            closed: state.closed,
            unused: state.unused,
        };
        let usage = Usage {
            subtotals: state.subtotals,
            size_bytes: state.size_bytes,
        };
        Self {
            keyspace,
            generations: Generations::new(watermarks, uptime),
            records: RecordStore::new(keyspace, usage),
            oldest_key: state.oldest_key,
            revision,
            saved: state,
        }
    }

    pub(super) fn keyspace(&self) -> KeyspaceId {
        self.keyspace
    }

    pub(super) fn usage(&self) -> Usage {
        self.records.usage()
    }

    pub(super) fn probe(&self, entry: &KeyspaceEntry) -> ProbeReply {
        ProbeReply {
            current: self.generations.current(entry.changed),
            closed: self.generations.closed(),
            revision: self.revision,
        }
    }

    pub(super) fn read(&self, storage: &Storage, range: &RecordRange) -> Result<RecordPage> {
        read_page(storage, self.keyspace, range, self.generations.closed())
    }

    /// Stores a subtotal that has been checked. Returns false if it is too late for its generation.
    pub(super) fn add(&mut self, step: &mut Step, key: &[u8], subtotal: &Record) -> Result<bool> {
        if subtotal.generation() < self.generations.closed() {
            return Ok(false);
        }
        match self.records.novelty(&step.storage, key, subtotal)? {
            Novelty::Folded => return Ok(false),
            Novelty::Known => {}
            Novelty::New => self.insert(&mut step.storage, key, subtotal)?,
        }
        (self.generations).keep_open(subtotal.generation(), step.clock.uptime);
        Ok(true)
    }

    /// Keeps those of the records that beat its own. Unless they `are_checked` already, it checks
    /// the signatures of just those.
    pub(super) fn merge(
        &mut self,
        step: &mut Step,
        entry: &KeyspaceEntry,
        counters: &CounterRecords,
        are_checked: bool,
    ) -> Result<Rejected> {
        let mut rejected = Rejected::default();
        for (key, record) in each_record(counters) {
            if check_key(key).is_err()
                || record.is_obsolete(entry)
                || self.records.novelty(&step.storage, key, record)? != Novelty::New
            {
                continue;
            }
            if !are_checked && !record.is_genuine(entry, key, &step.credential.root) {
                rejected.any_forged = true;
            } else if record.key_epoch < self.oldest_key {
                // An old fold could displace re-encrypted subtotals just before its key is forgotten.
                rejected.any_fenced = true;
            } else {
                self.insert(&mut step.storage, key, record)?;
            }
        }
        Ok(rejected)
    }

    /// Refuses records under any key but the current one, from now on.
    pub(super) fn fence(&mut self, entry: &KeyspaceEntry) {
        self.oldest_key = entry.keys.epoch();
    }

    pub(super) fn close_below(&mut self, generation: Generation) {
        self.generations.close_below(generation);
    }

    pub(super) fn tick(&mut self, entry: &KeyspaceEntry, uptime: Duration) {
        let closed = self.generations.closed();
        self.generations.tick(entry.changed, uptime);
        if self.generations.closed() != closed {
            // There may be something new to fold.
            self.revision = self.revision.wrapping_add(1);
        }
    }

    /// Erases part of a replica whose keyspace has left. Returns true once nothing is left on disk.
    pub(super) fn erase_some(&mut self, storage: &mut Storage) -> Result<bool> {
        let is_gone = !self.records.erase_some(storage)?;
        if is_gone {
            storage.remove(REPLICAS, &keyspace_prefix(self.keyspace));
        }
        Ok(is_gone)
    }

    pub(super) fn save_if_changed(&mut self, storage: &mut Storage) {
        let (watermarks, usage) = (self.generations.watermarks(), self.records.usage());
        let state = ReplicaState {
            current: watermarks.current,
            closed: watermarks.closed,
            unused: watermarks.unused,
            oldest_key: self.oldest_key,
            subtotals: usage.subtotals,
            size_bytes: usage.size_bytes,
        };
        if state != self.saved {
            self.saved = state;
            let row = keyspace_prefix(self.keyspace);
            storage.save(REPLICAS, &row, &(self.keyspace, state));
        }
    }

    fn insert(&mut self, storage: &mut Storage, key: &[u8], record: &Record) -> Result<()> {
        self.records.insert(storage, key, record)?;
        self.generations.note_stored(record);
        self.revision = self.revision.wrapping_add(1);
        Ok(())
    }
}
