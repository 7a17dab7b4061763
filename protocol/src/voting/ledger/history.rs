//! The latest rounds, each with what it overwrote.
//!
//! They let a node answer as of an earlier round, which is how several nodes come to sign one
//! answer while commits go on. They also feed watchers, and members that only follow.

use std::collections::{BTreeMap, VecDeque};
use std::mem;
use std::ops::Bound::{Included, Unbounded};

use quorate_engine::Result;
use serde::{Deserialize, Serialize};

use crate::ids::Digest;
use crate::runtime::{Storage, Writes};
use crate::voting::batch::{Position, Settled, Winner};
use crate::voting::tables::HISTORY;

const MAX_ROUNDS: usize = 4096;
const UNSHARED_BYTES: usize = 1 << 30;
/// So many rounds keep what they overwrote, whatever its size.
const FEWEST_ROUNDS: usize = 2;

#[derive(Debug, Serialize, Deserialize)]
pub struct Record {
    pub before: Position,
    /// This node's own row of the time-table, as it left that position.
    pub settled: Settled,
    pub winner: Winner,
    pub barriers: Vec<Digest>,
    /// The old value of each row that changed, unless there is no room to keep them.
    pub undo: Option<Writes>,
    /// The size of the old values or the new, whichever is greater.
    pub bytes: usize,
}

/// The records have no gaps, and end at the ledger's position.
#[derive(Default)]
pub struct History {
    records: VecDeque<Record>,
    /// The round that first had each barrier.
    barriers: BTreeMap<Digest, u64>,
    /// So many of the first records are known to take no room.
    emptied: usize,
    bytes: usize,
}

impl History {
    pub fn open(storage: &Storage) -> Result<Self> {
        let mut history = Self::default();
        for row in storage.scan_prefix(HISTORY, &[]) {
            history.index(Storage::decode(&row?.1)?);
        }
        Ok(history)
    }

    /// The position before each stored round after `round`.
    pub fn stored_positions(storage: &Storage, round: u64) -> Result<Vec<Position>> {
        let first = round.to_be_bytes();
        let rows = storage.range(HISTORY, (Included(&first), Unbounded), false);
        rows.map(|row| Ok(Storage::decode::<Record>(&row?.1)?.before))
            .collect()
    }

    /// Rounds after `shared_round` may take more than `most_bytes`: see [`Ledger::note_standing`](super::Ledger::note_standing).
    pub fn push(
        &mut self,
        storage: &mut Storage,
        record: Record,
        most_bytes: usize,
        shared_round: u64,
    ) {
        storage.save(HISTORY, &record.before.round.to_be_bytes(), &record);
        self.index(record);
        if self.records.len() > MAX_ROUNDS {
            self.drop_oldest(storage);
        }
        // The rest of a record is small, and a member that trails may need it.
        while self.bytes > most_bytes && self.emptied + FEWEST_ROUNDS < self.records.len() {
            let record = &mut self.records[self.emptied];
            if record.before.round >= shared_round && self.bytes <= UNSHARED_BYTES {
                break;
            }
            self.emptied += 1;
            if record.bytes > 0 {
                self.bytes -= mem::take(&mut record.bytes);
                record.undo = None;
                for barrier in mem::take(&mut record.barriers) {
                    self.barriers.remove(&barrier);
                }
                storage.save(HISTORY, &record.before.round.to_be_bytes(), record);
            }
        }
    }

    pub fn clear(&mut self, storage: &mut Storage) {
        while !self.records.is_empty() {
            self.drop_oldest(storage);
        }
    }

    pub fn records(&self) -> &VecDeque<Record> {
        &self.records
    }

    pub fn barrier(&self, barrier: Digest) -> Option<u64> {
        self.barriers.get(&barrier).copied()
    }

    fn index(&mut self, record: Record) {
        for &barrier in &record.barriers {
            let round = record.before.round + 1;
            self.barriers.entry(barrier).or_insert(round);
        }
        self.bytes += record.bytes;
        self.records.push_back(record);
    }

    fn drop_oldest(&mut self, storage: &mut Storage) {
        if let Some(record) = self.records.pop_front() {
            storage.remove(HISTORY, &record.before.round.to_be_bytes());
            self.bytes -= record.bytes;
            self.emptied = self.emptied.saturating_sub(1);
            for barrier in &record.barriers {
                self.barriers.remove(barrier);
            }
        }
    }
}
