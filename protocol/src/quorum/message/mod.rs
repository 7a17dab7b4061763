//! The requests that a node serves for a quorum keyspace, and its replies.
//!
//! Any caller with the right may send those in this file. `local` has the ones that only a node's
//! own background task sends, and `reply` has the replies.

mod local;
mod reply;

use std::sync::Arc;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

pub use local::{
    Advance, Arrived, CheckRows, Discard, Learn, ListMissingParts, LocalRequest, RepairParts,
    RepairProgress, RepairRows,
};
pub(super) use reply::transfer_time;
pub use reply::{
    AcceptorState, Journal, Latest, PrepareReply, ReplicaStatus, Summary, Undecided, ValidateReply,
    Verdict, View,
};

use super::intent::{Intent, MAX_PUT_CHANGES, ReadSet};
use super::outcome::{Commit, Decision, Proposal};
use super::part::Part;
use super::signed::Stamp;
use super::version::{Ballot, Version};
use crate::ids::NodeId;
use crate::runtime::{InKeyspace, Message, Request, Service, Span, requests};

/// The most rows, or versions, in one reply.
pub(super) const PAGE_ROWS: usize = MAX_PUT_CHANGES;
/// A page ends with the row that takes its keys and values past this.
pub(super) const PAGE_BYTES: usize = 4 << 20;

requests! {
    /// What is asked of one replica. It travels in an [`InKeyspace`].
    pub enum QuorumRequest {
        /// Comes before a writer picks a version.
        GetClock(GetClock) -> Stamp,
        /// A get, or a page of a scan.
        Read(Read) -> View,
        /// Follows a read that brought too few parts.
        Fetch(Fetch) -> Vec<Option<Part>>,
        /// The first step of every write.
        Prepare(Prepare) -> PrepareReply,
        /// The commit of a transaction that only read.
        Validate(Validate) -> ValidateReply,
        /// With a ballot, the first phase of Paxos.
        Inquire(Inquire) -> AcceptorState,
        /// The second phase of Paxos.
        Accept(Accept) -> AcceptorState,
        /// The last step of every write. Its writer does not wait for the reply.
        Decide(Decide) -> (),
        /// A one-way message from whoever caught a node out.
        Accuse(Accuse) -> (),
        /// What peers poll, to raise their own watermarks.
        GetStatus(GetStatus) -> ReplicaStatus,
        /// Anti-entropy over recent commits.
        ListJournal(ListJournal) -> Journal,
        /// Follows a journal that listed commits which the caller lacks.
        GetCommits(GetCommits) -> Vec<Commit>,
        /// Anti-entropy over rows.
        Summarize(Summarize) -> Summary,
        /// Only from the node itself.
        Local(LocalRequest),
    }
}

impl Message for InKeyspace<QuorumRequest> {
    const SERVICE: Service = Service::Quorum;
}

/// Sends one kind of [`LocalRequest`] as a [`QuorumRequest`], and keeps its reply's type.
pub(super) struct Local<Q>(pub(super) Q);

impl<Q: Request<Message = LocalRequest>> Request for Local<Q> {
    type Message = QuorumRequest;
    type Reply = Q::Reply;

    fn into_message(self) -> QuorumRequest {
        QuorumRequest::Local(self.0.into_message())
    }
}

/// Asks for the stamp of the highest version that the node has seen.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct GetClock;

/// Asks what the node has of some keys: rows, and undecided intents.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Read {
    /// The keys to read.
    pub target: Target,
    /// How much of each value to send.
    pub want: Want,
    /// Transactions that the reader is waiting for. See [`View::uncommitted`].
    pub about: Vec<Version>,
}

/// Asks for the parts of known versions, decided or not.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Fetch {
    /// The reply has a place for each key and version, in this order.
    pub items: Vec<(Bytes, Version)>,
    /// How much of each value to send.
    pub want: Want,
}

/// Asks the node to hold an intent. A large transaction takes several, each with some of its parts.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Prepare {
    /// The whole intent, in every message.
    pub intent: Arc<Intent>,
    /// Each goes with the change at its position.
    pub parts: Vec<(u32, Part)>,
    /// False when a resolver finishes another writer's put.
    pub by_writer: bool,
}

/// Asks whether a read set is still current, and takes no locks.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Validate(pub ReadSet);

/// Asks for an intent's transaction record.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Inquire {
    /// Which intent.
    pub version: Version,
    /// The ballot to promise. Without one, nothing is written.
    pub ballot: Option<Ballot>,
    /// Whether to send the intent too, which needs the right to read.
    pub show_intent: bool,
}

/// Asks the node to accept a proposal, unless it has promised a higher ballot.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Accept {
    /// Which intent.
    pub version: Version,
    /// The outcome proposed for it.
    pub proposal: Proposal,
}

/// Announces an intent's outcome.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Decide {
    /// Which intent.
    pub version: Version,
    /// How it ended.
    pub decision: Decision,
}

/// Reports a node's fault, for `status`. It carries no proof, so nothing else rests on it.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Accuse {
    /// The node at fault.
    pub node: NodeId,
    /// What that node showed.
    pub fault: Fault,
    /// A key that the accused node should check and repair.
    pub key: Option<Bytes>,
}

/// Asks for the node's watermarks, and for what holds them back.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct GetStatus;

/// Asks for the versions of the commits that the node has applied.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ListJournal {
    /// Included.
    pub from: Version,
    /// Excluded.
    pub to: Version,
}

/// Asks for commits from the journal. The reply may cover only the first few.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct GetCommits(pub Vec<Version>);

/// Asks for a digest of one page of rows.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Summarize {
    /// The page is this span's first rows.
    pub span: Span,
    /// Higher versions are hashed as this one, so that recent overwrites make no difference.
    pub cap: Version,
}

/// The keys that a read is about.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Target {
    /// In order, each once.
    Keys(Vec<Bytes>),
    /// One page of a span.
    Span {
        /// The page is this span's first rows.
        span: Span,
        /// The most rows wanted, tombstones included.
        limit: usize,
    },
}

/// How much of a value a node is to send.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Want {
    /// None of it.
    Versions,
    /// The node's own piece, even if it has the whole value.
    Piece,
    /// As much as the node has.
    Most,
}

/// What a node can be caught at.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Fault {
    /// It sent a part that does not belong to the value.
    WrongPiece,
    /// It sent a record that no client signed.
    Forgery,
    /// Its watermarks fell.
    Rollback,
}

impl Target {
    /// Whether `key` is listed, or is within the span whatever the limit.
    pub fn contains(&self, key: &[u8]) -> bool {
        match self {
            Self::Keys(keys) => keys.binary_search_by(|other| other[..].cmp(key)).is_ok(),
            Self::Span { span, .. } => span.contains(key),
        }
    }

    /// As many of the span's first rows as one reply holds.
    pub(super) fn full_page(span: Span) -> Self {
        let limit = PAGE_ROWS;
        Self::Span { span, limit }
    }
}
