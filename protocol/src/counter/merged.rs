//! One counter, as a reader merges it from several nodes' records.

use std::collections::BTreeMap;

use quorate_engine::Result;

use super::record::{Generation, Record, RecordId};
use crate::catalog::KeyspaceEntry;
use crate::identity::Root;
use crate::secrecy::Cipher;

/// The best genuine record for each id.
#[derive(Default)]
pub(super) struct MergedCounter(BTreeMap<RecordId, Record>);

impl MergedCounter {
    /// Returns false if the record is forged. To save a signature check, a record that would lose
    /// anyway is not examined.
    pub(super) fn merge(
        &mut self,
        entry: &KeyspaceEntry,
        root: &Root,
        key: &[u8],
        record: Record,
    ) -> bool {
        let present = self.0.get(&record.id());
        if record.is_obsolete(entry) || present.is_some_and(|present| !record.beats(present)) {
            return true;
        }
        let is_genuine = record.is_genuine(entry, key, root);
        if is_genuine {
            let floor = self.floor();
            self.0.insert(record.id(), record);
            debug_assert!(self.floor() >= floor, "a reader's floor only rises");
        }
        is_genuine
    }

    pub(super) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// The first generation that the fold does not cover.
    pub(super) fn floor(&self) -> Generation {
        self.fold().map(Record::generation).unwrap_or_default()
    }

    /// The records that count: the fold, then the subtotals that it does not cover.
    pub(super) fn records(&self) -> impl Iterator<Item = &Record> {
        self.fold().into_iter().chain(self.subtotals())
    }

    /// The subtotals that a new fold with this floor would replace.
    pub(super) fn subtotals_below(&self, floor: Generation) -> impl Iterator<Item = &Record> {
        (self.subtotals()).take_while(move |subtotal| subtotal.generation() < floor)
    }

    pub(super) fn total(&self, key: &[u8], cipher: &Cipher) -> Result<i128> {
        sum(self.records(), key, cipher)
    }

    /// The sum for a new fold with this floor.
    pub(super) fn sum_below(&self, floor: Generation, key: &[u8], cipher: &Cipher) -> Result<i128> {
        let replaced = self.fold().into_iter().chain(self.subtotals_below(floor));
        sum(replaced, key, cipher)
    }

    /// What the total would be with `fold` in place of the present fold.
    pub(super) fn total_with(&self, fold: &Record, key: &[u8], cipher: &Cipher) -> Result<i128> {
        let uncovered = self.subtotals_from(fold.generation());
        sum([fold].into_iter().chain(uncovered), key, cipher)
    }

    fn fold(&self) -> Option<&Record> {
        self.0.get(&RecordId::Fold)
    }

    /// The subtotals that the fold does not cover, oldest first.
    fn subtotals(&self) -> impl Iterator<Item = &Record> {
        self.subtotals_from(self.floor())
    }

    fn subtotals_from(&self, floor: Generation) -> impl Iterator<Item = &Record> {
        let subtotals = self.0.range(RecordId::first_at(floor)..);
        subtotals.map(|(_, subtotal)| subtotal)
    }
}

fn sum<'a>(
    mut records: impl Iterator<Item = &'a Record>,
    key: &[u8],
    cipher: &Cipher,
) -> Result<i128> {
    records.try_fold(0, |total: i128, record| {
        Ok(total.wrapping_add(record.sum(key, cipher)?))
    })
}
