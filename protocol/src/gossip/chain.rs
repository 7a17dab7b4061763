//! What a node keeps in memory of one member's chain: a few words for each event on disk.

use std::collections::VecDeque;

use serde::{Deserialize, Serialize};

use super::event::{Head, Header};
use crate::ids::Digest;

/// The last event that is no longer held.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(super) struct Floor {
    pub(super) head: Head,
    /// Kept as evidence, unless the event was skipped.
    pub(super) header: Option<Header>,
}

/// One event that is held on disk.
#[derive(Clone, Copy, Debug)]
pub(super) struct Summary {
    pub(super) digest: Digest,
    /// Never less than the previous event's, whatever the author claims.
    pub(super) depth: u64,
    pub(super) bytes: usize,
}

/// The summaries follow the floor without a gap.
#[derive(Debug, Default)]
pub(super) struct EventChain {
    floor: Floor,
    summaries: VecDeque<Summary>,
    bytes: usize,
}

impl EventChain {
    pub(super) fn above(floor: Floor) -> Self {
        Self {
            floor,
            ..Self::default()
        }
    }

    pub(super) fn floor(&self) -> &Floor {
        &self.floor
    }

    pub(super) fn head(&self) -> Head {
        self.summaries.back().map_or(self.floor.head, |last| Head {
            sequence: self.floor.head.sequence + self.summaries.len() as u64,
            digest: last.digest,
        })
    }

    pub(super) fn summary(&self, sequence: u64) -> Option<&Summary> {
        let index = sequence.checked_sub(self.floor.head.sequence + 1)?;
        self.summaries.get(usize::try_from(index).ok()?)
    }

    pub(super) fn digest_at(&self, sequence: u64) -> Option<Digest> {
        let floor = self.floor.head;
        match self.summary(sequence) {
            Some(summary) => Some(summary.digest),
            None => (sequence == floor.sequence && sequence > 0).then_some(floor.digest),
        }
    }

    pub(super) fn events(&self) -> usize {
        self.summaries.len()
    }

    pub(super) fn bytes(&self) -> usize {
        self.bytes
    }

    pub(super) fn push(&mut self, mut summary: Summary) {
        summary.depth = summary
            .depth
            .max(self.summaries.back().map_or(0, |e| e.depth));
        self.bytes += summary.bytes;
        self.summaries.push_back(summary);
    }

    pub(super) fn raise_floor(&mut self, floor: Floor) {
        debug_assert!(
            floor.head.sequence >= self.floor.head.sequence,
            "a chain's floor only rises"
        );
        let passed = floor.head.sequence - self.floor.head.sequence;
        let passed = passed.min(self.summaries.len() as u64) as usize;
        self.bytes -= self
            .summaries
            .drain(..passed)
            .map(|e| e.bytes)
            .sum::<usize>();
        debug_assert!(
            !self.summaries.is_empty() || self.bytes == 0,
            "a chain's size is the sum of its events'"
        );
        self.floor = floor;
    }
}
