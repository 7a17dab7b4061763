//! Changes one keyspace's stored records, and keeps count of them.
//!
//! A record is replaced only by one that beats it. A subtotal is removed only in the same batch as
//! the arrival of a fold that covers it, or with its whole keyspace.

use std::ops::Bound;

use bytes::Bytes;
use quorate_engine::Result;

use super::rows::{RECORDS, keyspace_prefix, load_record, row_span, stored_key};
use crate::codec::encode;
use crate::counter::message::{MAX_PAGE_RECORDS, span_of};
use crate::counter::record::{Generation, Record, RecordId};
use crate::ids::KeyspaceId;
use crate::runtime::{EraseBudget, Span, Storage};

/// How much some rows take up. It saturates, since a tampered disk may hold any figures.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct Usage {
    pub(super) subtotals: u64,
    /// Of stored keys and records, folds included.
    pub(super) size_bytes: u64,
}

impl Usage {
    fn of_row(stored_key: &[u8], record: &[u8], is_subtotal: bool) -> Self {
        Self {
            subtotals: is_subtotal.into(),
            size_bytes: (stored_key.len() + record.len()) as u64,
        }
    }

    fn plus(self, other: Self) -> Self {
        Self {
            subtotals: self.subtotals.saturating_add(other.subtotals),
            size_bytes: self.size_bytes.saturating_add(other.size_bytes),
        }
    }

    fn minus(self, other: Self) -> Self {
        Self {
            subtotals: self.subtotals.saturating_sub(other.subtotals),
            size_bytes: self.size_bytes.saturating_sub(other.size_bytes),
        }
    }
}

/// How a record compares with what is stored.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Novelty {
    New,
    /// The same record is stored, or one that beats it.
    Known,
    /// A subtotal that the stored fold covers.
    Folded,
}

pub(super) struct RecordStore {
    keyspace: KeyspaceId,
    usage: Usage,
}

impl RecordStore {
    pub(super) fn new(keyspace: KeyspaceId, usage: Usage) -> Self {
        Self { keyspace, usage }
    }

    pub(super) fn usage(&self) -> Usage {
        self.usage
    }

    pub(super) fn novelty(
        &self,
        storage: &Storage,
        key: &[u8],
        record: &Record,
    ) -> Result<Novelty> {
        let mut present = load_record(storage, self.keyspace, key, RecordId::Fold)?;
        if !record.is_fold() {
            if present.is_some_and(|fold| record.generation() < fold.generation()) {
                return Ok(Novelty::Folded);
            }
            present = load_record(storage, self.keyspace, key, record.id())?;
        }
        let is_new = present.is_none_or(|present| record.beats(&present));
        Ok(if is_new { Novelty::New } else { Novelty::Known })
    }

    /// Stores a record that is [`Novelty::New`], and removes what it supersedes.
    pub(super) fn insert(
        &mut self,
        storage: &mut Storage,
        key: &[u8],
        record: &Record,
    ) -> Result<()> {
        let (row, is_subtotal) = (
            stored_key(self.keyspace, key, record.id()),
            !record.is_fold(),
        );
        let old = storage.get(RECORDS, &row)?;
        let decode_old = || old.as_deref().map(Storage::decode::<Record>).transpose();
        debug_assert!(
            decode_old()
                .ok()
                .flatten()
                .is_none_or(|old| record.beats(&old)),
            "a record is replaced only by a later one"
        );
        // Only folds are checked: a recount at every addition would take quadratic time.
        let recount = |storage: &Storage| match cfg!(debug_assertions) && record.is_fold() {
            true => self.recount(storage, key).ok(),
            false => None,
        };
        let before = recount(storage);

        let usage_of = |record: &[u8]| Usage::of_row(&row, record, is_subtotal);
        let mut removed = old.as_deref().map(usage_of).unwrap_or_default();
        if record.is_fold() {
            let from = decode_old()?
                .map(|old| old.generation())
                .unwrap_or_default();
            let covered = self.remove_subtotals(storage, key, from, record.generation())?;
            removed = removed.plus(covered);
        }
        let encoded = encode(record);
        let added = usage_of(&encoded);
        storage.put(RECORDS, &row, encoded);

        if let (Some(before), Some(after)) = (before, recount(storage)) {
            debug_assert_eq!(
                before.plus(added),
                after.plus(removed),
                "the counts of subtotals and bytes add up"
            );
        }
        self.usage = self.usage.plus(added).minus(removed);
        Ok(())
    }

    /// Erases some of the keyspace's records. Returns false if none were left.
    pub(super) fn erase_some(&mut self, storage: &mut Storage) -> Result<bool> {
        let mut budget = EraseBudget {
            rows: MAX_PAGE_RECORDS,
            value_bytes: usize::MAX,
        };
        let mut erased = Usage::default();
        let all = Span::prefix(&keyspace_prefix(self.keyspace));
        storage.erase_some(RECORDS, &all, &mut budget, |row, record| {
            let is_subtotal = Storage::decode::<Record>(record).is_ok_and(|it| !it.is_fold());
            erased = erased.plus(Usage::of_row(row, record, is_subtotal));
        })?;
        // The keyspace may move back here before all of it is erased.
        self.usage = self.usage.minus(erased);
        Ok(budget.rows < MAX_PAGE_RECORDS)
    }

    /// Removes the subtotals between a counter's old floor and its new one.
    fn remove_subtotals(
        &self,
        storage: &mut Storage,
        key: &[u8],
        old_floor: Generation,
        new_floor: Generation,
    ) -> Result<Usage> {
        debug_assert!(new_floor >= old_floor, "a counter's floor only rises");
        let row_at = |floor| stored_key(self.keyspace, key, RecordId::first_at(floor)).into();
        let covered = Span {
            start: Bound::Included(row_at(old_floor)),
            end: Bound::Excluded(row_at(new_floor)),
            reverse: false,
        };
        let mut unlimited = EraseBudget {
            rows: usize::MAX,
            value_bytes: usize::MAX,
        };
        let mut removed = Usage::default();
        storage.erase_some(RECORDS, &covered, &mut unlimited, |row, subtotal| {
            removed = removed.plus(Usage::of_row(row, subtotal, true));
        })?;
        Ok(removed)
    }

    /// What one counter takes up, read from its rows.
    fn recount(&self, storage: &Storage, key: &[u8]) -> Result<Usage> {
        let fold = stored_key(self.keyspace, key, RecordId::Fold);
        let rows = row_span(&span_of(&Bytes::copy_from_slice(key)));
        let rows = rows.under(&keyspace_prefix(self.keyspace));
        let mut rows = storage.range(RECORDS, rows.bounds(), false);
        rows.try_fold(Usage::default(), |usage, row| {
            let (row, record) = row?;
            Ok(usage.plus(Usage::of_row(&row, &record, row != fold)))
        })
    }
}
