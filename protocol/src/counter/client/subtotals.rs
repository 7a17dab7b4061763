//! What a client remembers between additions: the current generation, and its idle subtotals.
//!
//! Forgetting any of it is safe, and costs a probe or one more record.

use std::collections::BTreeMap;
use std::time::Duration;

use bytes::Bytes;

use crate::counter::record::{GENERATION_PERIOD, Generation, RecordKind};
use crate::ids::Epoch;

/// The cache is emptied beyond this size. Each counter weighs its key's length and an overhead.
const MAX_CACHE_BYTES: usize = 4 << 20;
const COUNTER_OVERHEAD_BYTES: usize = 128;

/// A subtotal as its one writer knows it. It is not `Clone`, so no two additions can extend it.
pub(super) struct OwnSubtotal {
    generation: Generation,
    number: u64,
    additions: u64,
    sum: i128,
}

impl OwnSubtotal {
    pub(super) fn open(generation: Generation, number: u64) -> Self {
        Self {
            generation,
            number,
            additions: 0,
            sum: 0,
        }
    }

    pub(super) fn add(&mut self, amount: i64) {
        let before = self.kind();
        self.additions += 1;
        self.sum += i128::from(amount);
        debug_assert!(
            self.kind() > before,
            "a writer's next record beats its last"
        );
    }

    pub(super) fn kind(&self) -> RecordKind {
        RecordKind::Subtotal {
            generation: self.generation,
            number: self.number,
            additions: self.additions,
        }
    }

    pub(super) fn sum(&self) -> i128 {
        self.sum
    }

    /// Whether its latest addition was its first.
    pub(super) fn is_new(&self) -> bool {
        self.additions == 1
    }
}

#[derive(Default)]
pub(super) struct SubtotalCache {
    /// The current generation, and the uptime at which the nodes were asked for it.
    generation: Option<(Generation, Duration)>,
    /// By counter, the subtotals whose every addition was acknowledged.
    idle: BTreeMap<Bytes, Vec<OwnSubtotal>>,
    size_bytes: usize,
}

impl SubtotalCache {
    /// The current generation, if it is recent and the keyspace has not changed since.
    pub(super) fn generation(&self, changed: Epoch, uptime: Duration) -> Option<Generation> {
        let (generation, asked_at) = self.generation?;
        (generation.epoch >= changed && uptime < asked_at + GENERATION_PERIOD).then_some(generation)
    }

    pub(super) fn set_generation(&mut self, generation: Generation, asked_at: Duration) {
        if self.generation.is_none_or(|(known, _)| known != generation) {
            self.clear_idle();
        }
        self.generation = Some((generation, asked_at));
    }

    /// Makes the next addition ask the nodes again.
    pub(super) fn forget_generation(&mut self) {
        self.generation = None;
    }

    pub(super) fn take(&mut self, key: &Bytes, generation: Generation) -> Option<OwnSubtotal> {
        let idle = self.idle.get_mut(key)?;
        idle.pop()
            .filter(|subtotal| subtotal.generation == generation)
    }

    /// Keeps a subtotal whose latest addition was acknowledged.
    pub(super) fn put_back(&mut self, key: &Bytes, subtotal: OwnSubtotal) {
        if let Some(idle) = self.idle.get_mut(key) {
            return idle.push(subtotal);
        }
        if self.size_bytes > MAX_CACHE_BYTES {
            self.clear_idle();
        }
        self.size_bytes += key.len() + COUNTER_OVERHEAD_BYTES;
        // A copy, since the key may be a slice that keeps a large buffer alive.
        self.idle
            .insert(Bytes::copy_from_slice(key), vec![subtotal]);
    }

    fn clear_idle(&mut self) {
        self.idle.clear();
        self.size_bytes = 0;
    }
}
