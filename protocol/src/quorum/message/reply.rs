//! What a node answers. Where nodes may be Byzantine, all but the signed records in a reply is
//! one node's word.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use crate::ids::{Digest, KeyEpoch};
use crate::quorum::intent::Intent;
use crate::quorum::outcome::{Decision, Proposal, Row};
use crate::quorum::part::Part;
use crate::quorum::signed::Stamp;
use crate::quorum::version::{Ballot, Version};
use crate::quorum::watermarks::Watermarks;

const ABANDONED_AFTER: Duration = Duration::from_millis(750);

/// What one node has of some keys, at one instant.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct View {
    /// In the target's order. A large part is left out.
    pub rows: Vec<(Bytes, Row, Option<Part>)>,
    /// Whether the span has more rows after the last of these.
    pub truncated: bool,
    /// The undecided intents that would change the target, and at which keys.
    pub intents: Vec<(Undecided, Vec<Bytes>)>,
    /// The transactions, among those and the ones asked about, whose commit it has not accepted.
    pub uncommitted: Vec<Version>,
    /// The node's [`Watermarks::synced`].
    pub synced: Version,
    /// The node's [`Watermarks::horizon`].
    pub horizon: Version,
    /// Whether the node holds an abandoned intent that only a client can resolve.
    pub needs_a_client: bool,
}

/// An intent that a node holds, as others are told of it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Undecided {
    /// Which intent.
    pub version: Version,
    /// Since its last part came, or since the node started.
    pub age_ms: u64,
    /// The sum of its values' lengths.
    pub value_bytes: u64,
}

/// The newest committed state of one key, as a quorum read found it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Latest {
    /// A value or a tombstone.
    Row(Row),
    /// No node showed a row.
    Nothing,
    /// Some node showed this version, but it never committed, or it was deleted and the tombstone
    /// has been garbage-collected.
    GarbageCollected(Version),
}

/// A node's answer to an intent.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct PrepareReply {
    /// Whether it holds the intent.
    pub verdict: Verdict,
    /// The highest version that it has seen, so that a retry can go above it.
    pub clock: Stamp,
    /// Whether it holds an abandoned intent that only a client can resolve.
    pub needs_a_client: bool,
}

/// A node's answer to a read set.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ValidateReply {
    /// [`Verdict::CLEAR`], `Blocked` or `Changed`.
    pub verdict: Verdict,
    /// The node's [`Watermarks::floor`]. While that stands still, no tombstone vanishes.
    pub floor: Version,
}

/// Whether a node lets a write or a validation through.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Verdict {
    /// The node has the intent and all its parts.
    Held {
        /// The positions, in order, of the changes whose key has a higher version there.
        outranked: Vec<u32>,
        /// One such higher version that is undecided.
        by: Option<Undecided>,
    },
    /// The node has the intent, and awaits more parts.
    Partial,
    /// The node holds this other intent, which conflicts.
    Blocked(Undecided),
    /// Something in the read set has changed.
    Changed,
    /// The version is too low, or a resolver has taken the intent over from its writer.
    Late,
    /// The intent has been resolved already.
    Decided(Decision),
}

/// What one node knows of an intent's outcome, as a Paxos acceptor.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum AcceptorState {
    /// It knows no decision.
    Open {
        /// It accepts no lower ballot.
        promised: Ballot,
        /// The last proposal that it accepted.
        accepted: Option<Proposal>,
        /// Whether it holds the intent.
        holds: bool,
        /// The intent, if it holds it and was asked to show it.
        intent: Option<Arc<Intent>>,
        /// Whether the version is below its [`Watermarks::learned`].
        learned: bool,
    },
    /// It knows the decision.
    Decided(Decision),
    /// The version is below its [`Watermarks::horizon`].
    Forgotten,
}

/// How far one node has come with a keyspace.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct ReplicaStatus {
    /// Durable before they are told.
    pub watermarks: Watermarks,
    /// The highest version that the node has seen.
    pub clock: Stamp,
    /// The lowest intents that the node holds, in order.
    pub undecided: Vec<Undecided>,
    /// The lowest version of a row that lacks its part.
    pub oldest_missing_part: Option<Version>,
    /// Keys whose rows cannot be read, or whose parts are in doubt. Told only to the node itself.
    pub suspect_keys: Vec<Bytes>,
}

/// One page of the versions of the commits that a node has applied.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Journal {
    /// In order. `None` if the range starts below the node's horizon.
    pub versions: Option<Vec<Version>>,
    /// Whether the range has more.
    pub truncated: bool,
}

/// One page of rows, in brief.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Summary {
    /// Over the keys and their capped versions.
    pub digest: Digest,
    /// The last key covered, if the span has more.
    pub through: Option<Bytes>,
    /// Over these rows and all undecided intents.
    pub oldest_key_epoch: Option<KeyEpoch>,
}

/// A generous allowance for sending and storing so many bytes.
pub(crate) fn transfer_time(bytes: u64) -> Duration {
    Duration::from_micros(bytes / 10)
}

impl Undecided {
    /// How long its values may take to reach the nodes.
    pub(crate) fn transfer_time(&self) -> Duration {
        transfer_time(self.value_bytes)
    }

    /// Whether it has probably lost its writer. Only progress depends on this guess.
    pub(crate) fn is_abandoned(&self) -> bool {
        Duration::from_millis(self.age_ms) > ABANDONED_AFTER + self.transfer_time()
    }
}

impl Verdict {
    /// Held, as the newest version of each of its keys.
    pub const CLEAR: Self = Self::Held {
        outranked: Vec::new(),
        by: None,
    };
}

impl Latest {
    pub(crate) fn row(&self) -> Option<&Row> {
        match self {
            Self::Row(row) => Some(row),
            Self::Nothing | Self::GarbageCollected(_) => None,
        }
    }
}

impl ReplicaStatus {
    /// Below this the node takes no intent from a writer, and has resolved all that it took.
    pub(crate) fn drained(&self) -> Version {
        self.below_undecided(self.watermarks.fenced)
    }

    /// Below this the node will never hold an intent again.
    pub(crate) fn quiet(&self) -> Version {
        self.below_undecided(self.watermarks.closed)
    }

    /// Below this the node has every row, with its part.
    pub(crate) fn complete(&self) -> Version {
        let synced = self.watermarks.synced;
        self.oldest_missing_part.unwrap_or(synced).min(synced)
    }

    fn below_undecided(&self, watermark: Version) -> Version {
        let oldest = self.undecided.first();
        oldest.map_or(watermark, |oldest| oldest.version.min(watermark))
    }
}
