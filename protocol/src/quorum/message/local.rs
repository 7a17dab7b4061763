//! What a node's background task asks of its own replica.

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::{Latest, Target};
use crate::ids::{Epoch, NodeId};
use crate::quorum::outcome::{Commit, Row};
use crate::quorum::signed::Stamp;
use crate::quorum::version::Version;
use crate::quorum::watermarks::Watermarks;
use crate::runtime::requests;

requests! {
    /// A request that a node takes only from itself, and so trusts.
    pub enum LocalRequest {
        /// Ends a poll of the peers.
        Advance(Advance) -> (),
        /// Ends a pass over a peer's journal.
        Learn(Learn) -> (),
        /// Ends a quorum read of keys that the node is behind on.
        RepairRows(RepairRows) -> (),
        /// Ends the resolving of an intent that no transaction record is left for.
        Discard(Discard) -> (),
        /// Starts the repair of parts.
        ListMissingParts(ListMissingParts) -> Vec<(Bytes, Row)>,
        /// Ends the repair of parts.
        RepairParts(RepairParts) -> (),
        /// The reply is the last key covered, if the span has more.
        CheckRows(CheckRows) -> Option<Bytes>,
        /// Comes just before the node reports to the catalog.
        Arrived(Arrived) -> (),
    }
}

/// Raises the node's watermarks and its logical clock.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Advance {
    /// Any that is lower than the node's own is ignored.
    pub watermarks: Box<Watermarks>,
    /// Ignored if it is lower than the node's own.
    pub clock: Stamp,
    /// Replaces the last.
    pub progress: RepairProgress,
}

/// Applies commits that the node missed. Their parts follow later.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Learn(pub Vec<Commit>);

/// Installs what a quorum read found. The rows' parts follow later.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct RepairRows {
    /// The node's floor before the read. If that has risen, a tombstone may have been
    /// garbage-collected since, so the request is refused.
    pub floor: Version,
    /// By key.
    pub rows: Vec<(Bytes, Latest)>,
}

/// Drops an intent whose outcome is forgotten, once its keys are up to date.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Discard(pub Version);

/// Asks for one page of the rows that lack their part, by version and then by key.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ListMissingParts {
    /// The last row of the page before.
    pub after: Option<(Version, Bytes)>,
}

/// Gives rows their parts: each key and version comes with its whole value.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct RepairParts(pub Vec<(Bytes, Version, Bytes)>);

/// Verifies rows and their parts, and lists the bad ones for repair.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct CheckRows(pub Target);

/// Records that the node has every row and piece from before a move.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Arrived {
    /// The epoch in which the move began.
    pub since: Epoch,
}

/// What the background task wants `status` to say.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct RepairProgress {
    /// How many pages of keys it has compared with its peers', if it is catching up from state.
    pub pages_compared: Option<u64>,
    /// The nodes that have long lacked writes which this one has.
    pub behind: Vec<NodeId>,
    /// The members whose silence keeps a move from ending.
    pub awaited: Vec<NodeId>,
}
