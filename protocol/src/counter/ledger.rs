//! A node's state for one keyspace: its generations, and how much it stores.
//!
//! `closed` only grows, and is on disk before anyone hears of it. A generation stays open until
//! it has been neither current nor used for longer than a call's default timeout, so that an
//! addition that is still being retried finds it open.

use std::collections::BTreeMap;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::Generation;
use crate::ids::{Epoch, KeyEpoch};

/// How long a generation that is in use stays current.
pub(super) const PERIOD: Duration = Duration::from_secs(2);
const GRACE: Duration = Duration::from_secs(15);

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Stored {
    pub current: Generation,
    pub closed: Generation,
    /// Later than every lane's generation.
    pub unused: Generation,
    /// The node takes no record under an older key, not even from a peer.
    pub oldest_key: KeyEpoch,
    pub lanes: u64,
    pub bytes: u64,
}

pub(super) struct Ledger {
    pub stored: Stored,
    /// What is on disk, or on its way there.
    pub saved: Stored,
    pub revision: u64,
    /// When each open generation was last current or used.
    last_use: BTreeMap<Generation, Duration>,
    advanced_at: Duration,
}

impl Ledger {
    pub fn new(stored: Stored, revision: u64, uptime: Duration) -> Self {
        Self {
            stored,
            saved: stored,
            revision,
            // What was in use before a restart is not known.
            last_use: BTreeMap::from([(stored.closed, uptime)]),
            advanced_at: uptime,
        }
    }

    /// The generation for new lanes, in a keyspace that last changed in `epoch`.
    pub fn current(&self, epoch: Epoch) -> Generation {
        self.stored.current.max(Generation::first_of(epoch))
    }

    pub fn keep_open(&mut self, generation: Generation, uptime: Duration) {
        self.last_use.insert(generation, uptime);
    }

    pub fn close_below(&mut self, generation: Generation) {
        self.stored.closed = self.stored.closed.max(generation);
        self.stored.current = self.stored.current.max(generation);
    }

    pub fn tick(&mut self, epoch: Epoch, uptime: Duration) {
        let before = self.stored;
        let mut current = self.current(epoch);
        if before.unused > current && uptime >= self.advanced_at + PERIOD {
            current = before.unused;
        }
        if current != before.current {
            self.keep_open(before.current, uptime);
            (self.stored.current, self.advanced_at) = (current, uptime);
        }
        self.last_use.retain(|_, used| uptime < *used + GRACE);
        let oldest_in_use = self.last_use.keys().next();
        self.close_below(oldest_in_use.map_or(current, |&oldest| oldest.min(current)));
        if self.stored.closed != before.closed {
            self.revision = self.revision.wrapping_add(1);
        }
    }
}
