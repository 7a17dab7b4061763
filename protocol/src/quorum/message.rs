//! The requests that a node serves for a quorum keyspace, and its replies.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::intent::{Guards, Intent, MAX_PUT_CHANGES};
use super::marks::Marks;
use super::outcome::{Commit, Decision, Proposal, Row};
use super::part::Part;
use super::proof::Stamp;
use super::version::{Ballot, Version};
use crate::ids::{Digest, Epoch, KeyEpoch, KeyspaceId, NodeId};
use crate::runtime::Span;

/// The most rows, or versions, in one reply.
pub const PAGE_ROWS: usize = MAX_PUT_CHANGES;
/// A page ends with the row that takes its keys and values past this.
pub const PAGE_BYTES: usize = 4 << 20;
const ABANDONED_AFTER: Duration = Duration::from_millis(750);

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Request {
    pub keyspace: KeyspaceId,
    pub ask: Ask,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Ask {
    /// Answered by the [`Stamp`] of the highest version that the node was offered.
    Clock,
    /// Answered by a [`View`]. `about` names transactions that the reader is waiting for.
    Read {
        target: Target,
        want: Want,
        about: Vec<Version>,
    },
    /// Answered by an `Option<Part>` for each key and version.
    Fetch {
        items: Vec<(Bytes, Version)>,
        want: Want,
    },
    /// Answered by a [`Receipt`]. `parts` go with the changes at their positions.
    Offer {
        intent: Arc<Intent>,
        parts: Vec<(u32, Part)>,
        by_owner: bool,
    },
    /// Whether nothing that was read has changed. Answered by a [`Verdict`] and the node's floor.
    Check(Guards),
    /// Answered by a [`Standing`]. With a ballot, it is the first phase of Paxos.
    Inquire {
        version: Version,
        ballot: Option<Ballot>,
        show_intent: bool,
    },
    /// The second phase of Paxos. Answered by a [`Standing`].
    Accept {
        version: Version,
        proposal: Proposal,
    },
    /// Answered by `()`.
    Decide {
        version: Version,
        decision: Decision,
    },
    /// Passes on evidence, for `status`. Answered by `()`.
    Accuse {
        node: NodeId,
        fault: Fault,
        key: Option<Bytes>,
    },
    /// Answered by a [`Status`].
    Status,
    /// The commits from one version up to another. Answered by a [`Journal`].
    Journal { from: Version, to: Version },
    /// Answered by the [`Commit`]s of the first few of these.
    Recall(Vec<Version>),
    /// Answered by a [`Summary`] of the first rows of `span`, with versions capped at `cap`.
    Summarize { span: Span, cap: Version },
    /// Only from the node itself.
    Upkeep(Upkeep),
}

/// What a node's repair chore asks of its own storage. Unless it says so, `()` is the answer.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Upkeep {
    Advance {
        marks: Box<Marks>,
        clock: Stamp,
        progress: Progress,
    },
    Learn(Vec<Commit>),
    /// What a quorum read found. It counts only if the node's floor has not risen since.
    Mend {
        floor: Version,
        rows: Vec<(Bytes, Latest)>,
    },
    /// Lets go of an intent whose outcome is forgotten, now that its keys are up to date.
    Discard(Version),
    /// Answered by the first keys and rows after this one that lack their part.
    Shortages {
        after: Option<(Version, Bytes)>,
    },
    /// Whole values for such rows.
    Fill(Vec<(Bytes, Version, Bytes)>),
    /// Checks rows and their parts. Answered by the last key covered, if the span has more.
    Examine(Target),
    /// The node has all that came before this move.
    Arrived {
        since: Epoch,
    },
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Target {
    /// In order.
    Keys(Vec<Bytes>),
    Span {
        span: Span,
        limit: usize,
    },
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Want {
    Versions,
    /// The node's own piece, even if it has the whole value.
    Piece,
    /// As much as the node has.
    Most,
}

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
    pub synced: Version,
    pub horizon: Version,
    /// Whether the node holds an abandoned intent that only a client can finish.
    pub needs_a_client: bool,
}

/// An intent that is in someone's way.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Undecided {
    pub version: Version,
    pub age_ms: u64,
    pub value_bytes: u64,
}

/// The newest committed state of one key.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Latest {
    Row(Row),
    Nothing,
    /// Some node showed this version, which was deleted and collected since, or never committed.
    Collected(Version),
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Receipt {
    pub verdict: Verdict,
    pub clock: Stamp,
    pub needs_a_client: bool,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Verdict {
    /// The node has the intent and all its parts. At the `outranked` positions, which are in
    /// order, it knows a higher version, and `by` is one such that is undecided.
    Held {
        outranked: Vec<u32>,
        by: Option<Undecided>,
    },
    /// The node has the intent, and awaits more parts.
    Partial,
    Blocked(Undecided),
    /// Something that the transaction read is no longer so.
    Changed,
    /// The version is too low, or the intent has been taken out of its writer's hands.
    Late,
    Decided(Decision),
}

/// Where an intent's outcome stands at one node.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Standing {
    Open {
        promised: Ballot,
        accepted: Option<Proposal>,
        holds: bool,
        intent: Option<Arc<Intent>>,
        /// Whether the version is below the node's `learned` mark.
        learned: bool,
    },
    Decided(Decision),
    Forgotten,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Fault {
    WrongPiece,
    Forgery,
    Rollback,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Status {
    pub marks: Marks,
    pub clock: Stamp,
    /// The lowest intents that the node holds.
    pub undecided: Vec<Undecided>,
    /// The lowest version of a row that lacks its part.
    pub oldest_short: Option<Version>,
    /// Keys whose rows cannot be read, or whose parts are in doubt. Told only to the node itself.
    pub suspect_keys: Vec<Bytes>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Journal {
    /// In order. `None` if the node has forgotten some.
    pub versions: Option<Vec<Version>>,
    pub truncated: bool,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Summary {
    pub digest: Digest,
    /// The last key covered, if the span has more.
    pub through: Option<Bytes>,
    /// Over these rows and all undecided intents.
    pub oldest_key_epoch: Option<KeyEpoch>,
}

/// What the repair chore wants `status` to say.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Progress {
    /// How many pages of keys it has compared with its peers', if it is catching up from state.
    pub pages_compared: Option<u64>,
    /// The nodes that have long lacked writes which this one has.
    pub behind: Vec<NodeId>,
    /// The members whose silence keeps a move from ending.
    pub awaited: Vec<NodeId>,
}

impl Undecided {
    /// How long its values may take to reach the nodes.
    pub fn transfer_time(&self) -> Duration {
        transfer_time(self.value_bytes)
    }

    /// Whether it has probably lost its writer. Only progress depends on this guess.
    pub fn is_abandoned(&self) -> bool {
        Duration::from_millis(self.age_ms) > ABANDONED_AFTER + self.transfer_time()
    }
}

/// A generous allowance for sending and storing so many bytes.
pub fn transfer_time(bytes: u64) -> Duration {
    Duration::from_micros(bytes / 10)
}

impl Verdict {
    pub const CLEAR: Self = Self::Held {
        outranked: Vec::new(),
        by: None,
    };
}

impl Latest {
    pub fn row(&self) -> Option<&Row> {
        match self {
            Self::Row(row) => Some(row),
            Self::Nothing | Self::Collected(_) => None,
        }
    }
}

impl Target {
    pub fn contains(&self, key: &[u8]) -> bool {
        match self {
            Self::Keys(keys) => keys.binary_search_by(|other| other[..].cmp(key)).is_ok(),
            Self::Span { span, .. } => span.contains(key),
        }
    }
}

impl Status {
    /// Below this the node takes no new intent, and has decided all that it took.
    pub fn drained(&self) -> Version {
        self.below_undecided(self.marks.sealed)
    }

    /// Below this the node will never hold an intent again.
    pub fn quiet(&self) -> Version {
        self.below_undecided(self.marks.closed)
    }

    /// Below this the node has every row, with its part.
    pub fn complete(&self) -> Version {
        let synced = self.marks.synced;
        self.oldest_short.map_or(synced, |short| short.min(synced))
    }

    fn below_undecided(&self, mark: Version) -> Version {
        let oldest = self.undecided.first();
        oldest.map_or(mark, |oldest| oldest.version.min(mark))
    }
}
