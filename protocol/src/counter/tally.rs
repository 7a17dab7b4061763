//! One counter as a reader puts it together from several nodes' records.

use std::collections::BTreeMap;

use quorate_engine::Result;

use super::record::{Generation, Record, Slot};
use crate::catalog::KeyspaceEntry;
use crate::identity::Root;
use crate::secrecy::Cipher;

/// The best genuine record of each slot.
#[derive(Default)]
pub(super) struct Tally(BTreeMap<Slot, Record>);

impl Tally {
    /// Returns false if the record is forged. One that could not count is not examined.
    pub fn absorb(
        &mut self,
        entry: &KeyspaceEntry,
        root: &Root,
        key: &[u8],
        record: Record,
    ) -> bool {
        let present = self.0.get(&record.slot());
        if record.is_obsolete(entry) || present.is_some_and(|present| !record.beats(present)) {
            return true;
        }
        let is_genuine = record.is_genuine(entry, key, root);
        if is_genuine {
            self.0.insert(record.slot(), record);
        }
        is_genuine
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn fold(&self) -> Option<&Record> {
        self.0.get(&Slot::Fold)
    }

    /// The lanes that the fold does not cover, oldest first.
    pub fn lanes(&self) -> impl Iterator<Item = &Record> {
        let floor = self
            .fold()
            .map_or(Generation::default(), Record::generation);
        self.0.range(Slot::Lane(floor, 0)..).map(|(_, lane)| lane)
    }

    /// The records that count.
    pub fn records(&self) -> impl Iterator<Item = &Record> {
        self.fold().into_iter().chain(self.lanes())
    }

    pub fn lanes_below(&self, floor: Generation) -> impl Iterator<Item = &Record> {
        self.lanes()
            .take_while(move |lane| lane.generation() < floor)
    }

    /// The fold and the lanes below `floor`, or all of them.
    pub fn sum_below(
        &self,
        floor: Option<Generation>,
        key: &[u8],
        cipher: &Cipher,
    ) -> Result<i128> {
        let counts = |lane: &&Record| floor.is_none_or(|floor| lane.generation() < floor);
        let mut records = self
            .fold()
            .into_iter()
            .chain(self.lanes().take_while(counts));
        records.try_fold(0, |total: i128, record| {
            Ok(total.wrapping_add(record.sum(key, cipher)?))
        })
    }
}
