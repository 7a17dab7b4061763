//! What a node keeps in memory of one member's chain: a few words for each event on disk.

use std::collections::VecDeque;

use serde::{Deserialize, Serialize};

use super::{Head, Header};
use crate::ids::Digest;

/// The last event that is no longer held.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(super) struct Floor {
    pub head: Head,
    /// Kept as evidence, unless the event was skipped.
    pub header: Option<Header>,
}

#[derive(Clone, Copy, Debug)]
pub(super) struct Entry {
    pub digest: Digest,
    /// Never less than the entry before, whatever the author claims.
    pub depth: u64,
    pub bytes: usize,
}

/// The entries follow the floor without a gap.
#[derive(Debug, Default)]
pub(super) struct Chain {
    pub floor: Floor,
    entries: VecDeque<Entry>,
    bytes: usize,
}

impl Chain {
    pub fn head(&self) -> Head {
        self.entries.back().map_or(self.floor.head, |last| Head {
            sequence: self.floor.head.sequence + self.entries.len() as u64,
            digest: last.digest,
        })
    }

    pub fn entry(&self, sequence: u64) -> Option<&Entry> {
        let index = sequence.checked_sub(self.floor.head.sequence + 1)?;
        self.entries.get(usize::try_from(index).ok()?)
    }

    pub fn digest_at(&self, sequence: u64) -> Option<Digest> {
        let floor = self.floor.head;
        match self.entry(sequence) {
            Some(entry) => Some(entry.digest),
            None => (sequence == floor.sequence && sequence > 0).then_some(floor.digest),
        }
    }

    pub fn events(&self) -> usize {
        self.entries.len()
    }

    pub fn bytes(&self) -> usize {
        self.bytes
    }

    pub fn push(&mut self, mut entry: Entry) {
        entry.depth = entry.depth.max(self.entries.back().map_or(0, |e| e.depth));
        self.bytes += entry.bytes;
        self.entries.push_back(entry);
    }

    pub fn raise_floor(&mut self, floor: Floor) {
        let passed = floor.head.sequence - self.floor.head.sequence;
        let passed = passed.min(self.entries.len() as u64) as usize;
        self.bytes -= self.entries.drain(..passed).map(|e| e.bytes).sum::<usize>();
        self.floor = floor;
    }
}
