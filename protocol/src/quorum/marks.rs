//! The versions below which a node makes promises about a keyspace. They only rise.
//!
//! Each mark is raised from other nodes' reports of the one before it. Together they let a node
//! that missed writes catch up, and let all nodes forget, with no clock in the argument.

use serde::{Deserialize, Serialize};

use super::version::Version;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Marks {
    /// Below this it takes no intent from its writer.
    pub sealed: Version,
    /// Below this it knows the outcome of every put that its writer may have called done.
    pub learned: Version,
    /// Below this it takes no intent from anyone. A write quorum has `learned`.
    pub closed: Version,
    /// Below this it has every commit that there will ever be, and holds no intent.
    pub synced: Version,
    /// Below this every node has `synced`, pieces included. Deletes and whole values are dropped.
    pub floor: Version,
    /// Below this a write quorum has `synced`, pieces included. Outcomes are forgotten.
    pub horizon: Version,
}

impl Marks {
    /// The higher of each, and whatever follows from it.
    #[must_use]
    pub fn raised_to(self, other: Self) -> Self {
        let synced = self.synced.max(other.synced);
        let closed = self.closed.max(other.closed).max(synced);
        Self {
            sealed: self.sealed.max(other.sealed).max(closed),
            learned: self.learned.max(other.learned).max(synced),
            closed,
            synced,
            floor: self.floor.max(other.floor.min(synced)),
            horizon: self.horizon.max(other.horizon.min(synced)),
        }
    }
}
