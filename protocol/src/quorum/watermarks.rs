//! The versions below which a node makes promises about a keyspace.
//!
//! Each watermark is raised from other nodes' reports of the one before it. Together they let a
//! node that missed writes catch up, and let all nodes collect garbage, with no clock in the
//! argument. They only rise, and keep this order:
//!
//! ```text
//! floor, horizon <= synced <= closed <= fenced
//!                   synced <= learned
//! ```

use serde::{Deserialize, Serialize};

use super::version::Version;

/// One node's watermarks for one keyspace.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Watermarks {
    /// Below this the node takes no intent from its writer.
    pub fenced: Version,
    /// Below this the node knows the outcome of every put that may have been acknowledged.
    pub learned: Version,
    /// Below this the node takes no intent from anyone. A write quorum has `learned` this far.
    pub closed: Version,
    /// Below this the node has every commit that there will ever be, and holds no intent.
    pub synced: Version,
    /// Below this every node has synced, pieces included. Tombstones and whole values are dropped.
    pub floor: Version,
    /// Below this a write quorum has synced, pieces included. Transaction records are dropped.
    pub horizon: Version,
}

impl Watermarks {
    /// The higher of each, adjusted to keep their order. `other` need not be in order.
    #[must_use]
    pub(super) fn raised_to(self, other: Self) -> Self {
        let synced = self.synced.max(other.synced);
        let closed = self.closed.max(other.closed).max(synced);
        let raised = Self {
            fenced: self.fenced.max(other.fenced).max(closed),
            learned: self.learned.max(other.learned).max(synced),
            closed,
            synced,
            floor: self.floor.max(other.floor.min(synced)),
            horizon: self.horizon.max(other.horizon.min(synced)),
        };
        debug_assert!(raised.are_at_least(self), "watermarks only rise");
        // A tampered disk may have held them out of order.
        debug_assert!(
            raised.are_ordered() || !self.are_ordered(),
            "watermarks keep their order"
        );
        raised
    }

    fn are_ordered(self) -> bool {
        self.floor.max(self.horizon) <= self.synced
            && self.synced <= self.closed.min(self.learned)
            && self.closed <= self.fenced
    }

    fn are_at_least(self, other: Self) -> bool {
        self.fenced >= other.fenced
            && self.learned >= other.learned
            && self.closed >= other.closed
            && self.synced >= other.synced
            && self.floor >= other.floor
            && self.horizon >= other.horizon
    }
}
