//! Which generations a replica has open.
//!
//! Its watermarks only rise, and `closed` never passes `current`. A generation stays open until it
//! has been neither current nor used for longer than a call's default timeout, so that an addition
//! that is still being retried finds it open.

use std::collections::BTreeMap;
use std::time::Duration;

use crate::counter::record::{GENERATION_PERIOD, Generation, Record};
use crate::ids::Epoch;

const IDLE_BEFORE_CLOSING: Duration = Duration::from_secs(15);

/// The part of [`Generations`] that outlives a restart.
#[derive(Clone, Copy, Debug)]
pub(super) struct GenerationWatermarks {
    /// The generation for new subtotals, unless the keyspace has changed since.
    pub(super) current: Generation,
    /// No addition is taken for an earlier generation.
    pub(super) closed: Generation,
    /// Later than every stored subtotal's generation, and not below any fold's floor.
    pub(super) unused: Generation,
}

pub(super) struct Generations {
    watermarks: GenerationWatermarks,
    /// When each open generation was last current or used.
    last_use: BTreeMap<Generation, Duration>,
    advanced_at: Duration,
}

impl Generations {
    pub(super) fn new(watermarks: GenerationWatermarks, uptime: Duration) -> Self {
        Self {
            watermarks,
            // Any open generation may have been in use just before a restart.
            last_use: BTreeMap::from([(watermarks.closed, uptime)]),
            advanced_at: uptime,
        }
    }

    pub(super) fn watermarks(&self) -> GenerationWatermarks {
        self.watermarks
    }

    pub(super) fn closed(&self) -> Generation {
        self.watermarks.closed
    }

    /// The generation for new subtotals, in a keyspace that last changed in `epoch`.
    pub(super) fn current(&self, epoch: Epoch) -> Generation {
        self.watermarks.current.max(Generation::first_of(epoch))
    }

    /// Puts off the closing of `generation`, and so of all later ones.
    pub(super) fn keep_open(&mut self, generation: Generation, uptime: Duration) {
        self.last_use.insert(generation, uptime);
    }

    /// Lets the current generation move past a record that was just stored.
    pub(super) fn note_stored(&mut self, record: &Record) {
        let unused = match record.is_fold() {
            true => record.generation(),
            false => record.generation().next(),
        };
        self.raise(GenerationWatermarks {
            unused: self.watermarks.unused.max(unused),
            ..self.watermarks
        });
    }

    pub(super) fn close_below(&mut self, generation: Generation) {
        self.raise(GenerationWatermarks {
            current: self.watermarks.current.max(generation),
            closed: self.watermarks.closed.max(generation),
            ..self.watermarks
        });
    }

    /// Moves on from a current generation that has been used, and closes those that are idle.
    pub(super) fn tick(&mut self, epoch: Epoch, uptime: Duration) {
        let before = self.watermarks;
        let mut current = self.current(epoch);
        if before.unused > current && uptime >= self.advanced_at + GENERATION_PERIOD {
            current = before.unused;
        }
        if current != before.current {
            self.keep_open(before.current, uptime);
            self.raise(GenerationWatermarks { current, ..before });
            self.advanced_at = uptime;
        }
        (self.last_use).retain(|_, used| uptime < *used + IDLE_BEFORE_CLOSING);
        let oldest_in_use = self.last_use.keys().next();
        self.close_below(oldest_in_use.map_or(current, |&oldest| oldest.min(current)));
    }

    fn raise(&mut self, new: GenerationWatermarks) {
        let old = self.watermarks;
        debug_assert!(
            new.closed >= old.closed,
            "a closed generation never reopens"
        );
        debug_assert!(
            new.current >= old.current && new.unused >= old.unused,
            "generations only rise"
        );
        // A tampered disk may have held them out of order to begin with.
        debug_assert!(
            new.closed <= new.current || old.closed > old.current,
            "the current generation is open"
        );
        self.watermarks = new;
    }
}
