//! The log's records, which share one table.
//!
//! ```text
//! 0  author (4)                 the author and its chain's floor
//! 1  author (4)  sequence (8)   an event
//! 2  culprit (4)                a conviction
//! 3                             present once this node is known to have lost state
//! ```

use quorate_engine::Result;
use serde::de::DeserializeOwned;

use super::chain::Floor;
use super::event::{Conviction, Event};
use crate::ids::NodeId;
use crate::runtime::{Storage, Table};

pub(super) const FLOOR: u8 = 0;
const EVENT: u8 = 1;
pub(super) const CONVICTION: u8 = 2;
pub(super) const LOST_STATE: u8 = 3;

#[derive(Clone, Copy)]
pub(super) struct Store(pub(super) Table);

impl Store {
    pub(super) fn floors(self, storage: &Storage) -> impl Iterator<Item = Result<(NodeId, Floor)>> {
        self.all(storage, FLOOR)
    }

    pub(super) fn save_floor(self, storage: &mut Storage, author: NodeId, floor: &Floor) {
        storage.save(self.0, &author_key(FLOOR, author), &(author, floor));
    }

    pub(super) fn remove_floor(self, storage: &mut Storage, author: NodeId) {
        storage.remove(self.0, &author_key(FLOOR, author));
    }

    /// By author, and then by sequence.
    pub(super) fn events(self, storage: &Storage) -> impl Iterator<Item = Result<Event>> {
        self.all(storage, EVENT)
    }

    pub(super) fn event(
        self,
        storage: &Storage,
        author: NodeId,
        sequence: u64,
    ) -> Result<Option<Event>> {
        storage.load(self.0, &event_key(author, sequence))
    }

    pub(super) fn save_event(self, storage: &mut Storage, event: &Event) {
        let key = event_key(event.header.author, event.header.sequence);
        storage.save(self.0, &key, event);
    }

    pub(super) fn remove_event(self, storage: &mut Storage, author: NodeId, sequence: u64) {
        storage.remove(self.0, &event_key(author, sequence));
    }

    pub(super) fn convictions(self, storage: &Storage) -> impl Iterator<Item = Result<Conviction>> {
        self.all(storage, CONVICTION)
    }

    pub(super) fn save_conviction(self, storage: &mut Storage, conviction: &Conviction) {
        let key = author_key(CONVICTION, conviction.culprit());
        storage.save(self.0, &key, conviction);
    }

    pub(super) fn has_lost_state(self, storage: &Storage) -> Result<bool> {
        Ok(storage.get(self.0, &[LOST_STATE])?.is_some())
    }

    pub(super) fn save_lost_state(self, storage: &mut Storage) {
        storage.save(self.0, &[LOST_STATE], &());
    }

    fn all<T: DeserializeOwned>(
        self,
        storage: &Storage,
        kind: u8,
    ) -> impl Iterator<Item = Result<T>> {
        let rows = storage.scan_prefix(self.0, &[kind]);
        rows.map(|row| Storage::decode(&row?.1))
    }
}

pub(super) fn author_key(kind: u8, author: NodeId) -> Vec<u8> {
    [&[kind][..], &author.0.to_be_bytes()].concat()
}

pub(super) fn event_key(author: NodeId, sequence: u64) -> Vec<u8> {
    [&author_key(EVENT, author)[..], &sequence.to_be_bytes()].concat()
}
