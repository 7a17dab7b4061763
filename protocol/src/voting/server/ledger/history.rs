//! The undo log: the latest rounds, each with what it overwrote.
//!
//! It lets a node answer as of an earlier round, which is how several nodes come to sign one answer
//! while commits go on. It also feeds watchers, and members that are catching up.

use std::collections::{BTreeMap, VecDeque};
use std::mem;
use std::ops::Bound::{Included, Unbounded};
use std::ops::Range;

use bytes::Bytes;
use quorate_engine::Result;
use serde::{Deserialize, Serialize};

use super::view::View;
use crate::ids::Digest;
use crate::runtime::{Storage, Writes};
use crate::voting::batch::{Position, Settled, Winner};
use crate::voting::query::Effects;
use crate::voting::server::tables::HISTORY;

const MAX_ROUNDS: usize = 4096;
/// So many rounds keep what they overwrote, whatever its size.
const MIN_ROUNDS: usize = 2;
/// The history outgrows its cap up to this size, for rounds that others cannot attest yet.
const HARD_CAP_BYTES: usize = 1 << 30;
/// More than this would not fit into a message.
const MAX_EFFECTS_BYTES: usize = 100 << 20;

/// One committed round.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Record {
    pub(crate) before: Position,
    /// This node's watermarks when it left that position.
    pub(crate) settled: Settled,
    pub(crate) winner: Winner,
    pub(crate) barriers: Vec<Digest>,
    /// The old value of each row that changed, unless there is no room to keep them.
    pub(crate) undo: Option<Writes>,
    /// The size of the old values or the new, whichever is greater.
    pub(crate) bytes: usize,
}

/// The records have no gaps, and end at the ledger's position.
#[derive(Default)]
pub(crate) struct History {
    records: VecDeque<Record>,
    /// The round that first had each barrier.
    barriers: BTreeMap<Digest, u64>,
    /// So many of the first records have given up their undo data.
    emptied: usize,
    bytes: usize,
    cap_bytes: usize,
}

impl History {
    pub(crate) fn open(storage: &Storage, cap_bytes: usize) -> Result<Self> {
        let mut history = Self {
            cap_bytes,
            ..Self::default()
        };
        for row in storage.scan_prefix(HISTORY, &[]) {
            history.index(Storage::decode(&row?.1)?);
        }
        Ok(history)
    }

    /// The position before each stored round after `round`.
    pub(crate) fn stored_positions(storage: &Storage, round: u64) -> Result<Vec<Position>> {
        let first = round.to_be_bytes();
        let rows = storage.range(HISTORY, (Included(&first), Unbounded), false);
        rows.map(|row| Ok(Storage::decode::<Record>(&row?.1)?.before))
            .collect()
    }

    /// Rounds after `attestable_round` keep their undo data past the cap, so that this node can
    /// still countersign answers for the voters that trail it.
    pub(crate) fn push(&mut self, storage: &mut Storage, record: Record, attestable_round: u64) {
        storage.save(HISTORY, &record.before.round.to_be_bytes(), &record);
        self.index(record);
        if self.records.len() > MAX_ROUNDS {
            self.drop_oldest(storage);
        }
        // Only the undo data goes. The rest of a record is small, and a member that trails may need
        // it.
        while self.bytes > self.cap_bytes && self.emptied + MIN_ROUNDS < self.records.len() {
            let record = &mut self.records[self.emptied];
            if record.before.round >= attestable_round && self.bytes <= HARD_CAP_BYTES {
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

    pub(crate) fn clear(&mut self, storage: &mut Storage) {
        while !self.records.is_empty() {
            self.drop_oldest(storage);
        }
        debug_assert_eq!(
            self.bytes, 0,
            "the history's size is the sum of its records'"
        );
    }

    pub(crate) fn records(&self) -> &VecDeque<Record> {
        &self.records
    }

    pub(crate) fn barrier(&self, barrier: Digest) -> Option<u64> {
        self.barriers.get(&barrier).copied()
    }

    /// What the rounds at `indices` did to the `wanted` rows. `view` is the state after the last.
    pub(crate) fn effects(
        &self,
        indices: Range<usize>,
        view: &View,
        wanted: impl Fn(&Bytes) -> bool,
    ) -> Result<Option<Vec<Effects>>> {
        // Going backwards, what one round overwrote is what the round before had left.
        let (mut overwritten, mut bytes) = (Writes::new(), 0);
        let mut effects = Vec::new();
        for record in self.records.range(indices).rev() {
            bytes += record.bytes;
            let Some(undo) = record.undo.as_ref().filter(|_| bytes <= MAX_EFFECTS_BYTES) else {
                return Ok(None);
            };
            let mut rows = Vec::new();
            for (row, old) in undo.iter().filter(|(row, _)| wanted(row)) {
                let new = match overwritten.insert(row.clone(), old.clone()) {
                    Some(new) => new,
                    None => view.get(row)?,
                };
                rows.push((row.clone(), new));
            }
            effects.push(Effects {
                winner: record.winner.clone(),
                barriers: record.barriers.clone(),
                rows,
            });
        }
        effects.reverse();
        Ok(Some(effects))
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
