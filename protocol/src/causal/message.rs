//! What clients ask of nodes, and what nodes tell each other.
//!
//! Every message is an [`InKeyspace`] around a [`CausalRequest`]. Any reply may come from a
//! Byzantine node.

use std::collections::BTreeMap;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::batch::{Batch, Header};
use super::context::Context;
use super::frontier::{Coverage, Position, Watermark, Witness};
use super::saved::SavedContext;
use super::stamp::{Stamp, Version};
use crate::ids::{Digest, Epoch, KeyEpoch, KeyspaceId, NodeId, Time};
use crate::runtime::{InKeyspace, Message, Service, Span, requests};

/// How many keys one [`Oldest`] speaks for.
pub(super) const KEYS_PER_EPOCH_CHECK: usize = 8192;

requests! {
    /// All that can be sent to one keyspace's replica.
    pub enum CausalRequest {
        /// From a writer, or from a reader that writes back.
        StoreBatch(StoreBatch) -> Time,
        /// From a reader.
        Read(Read) -> Listing,
        /// From a reader.
        Fetch(Fetch) -> Vec<Batch>,
        /// From a reader or a writer.
        Vouch(Vouch) -> Vouched,
        /// From a reader or a writer.
        GetHead(GetHead) -> Head,
        /// From a reader or a writer.
        LoadContext(LoadContext) -> Loaded,
        /// From a reader or a writer.
        SaveContext(SaveContext) -> Vec<SavedContext>,
        /// From the keyspace's administrator.
        OldestKeyEpoch(OldestKeyEpoch) -> Oldest,
        /// From one of the keyspace's nodes.
        CopyContexts(CopyContexts) -> Copied,
        /// From the node's own background task.
        AdoptContexts(AdoptContexts) -> Bytes,
        /// From the node's own background task.
        GetCoverage(GetCoverage) -> Coverage,
        /// From one of the keyspace's nodes, one way.
        Peer(PeerMessage),
    }
}

impl Message for InKeyspace<CausalRequest> {
    const SERVICE: Service = Service::Causal;
}

/// Stores a batch. The node replies with the cluster's time, once it has these versions or later
/// ones.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct StoreBatch {
    /// Some of its writes may be omitted.
    pub batch: Box<Batch>,
    /// Whether a reader is writing back another's batch, which needs only the right to read.
    pub relayed: bool,
}

/// Lists the versions of the first keys of a span.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Read {
    /// The keys, and their order.
    pub span: Span,
    /// The listing ends after this many keys that have values. Tombstones do not count.
    pub limit: usize,
    /// Whether to send values and headers too. A reader asks that of one node.
    pub contents: bool,
}

/// Asks for the signed batches behind these versions, or behind later ones of the same keys. The
/// reply may stop short.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Fetch(pub Vec<(Bytes, Stamp)>);

/// Asks the node to be a witness of a frontier. It replies once it has all that is named here.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Vouch {
    /// What the frontier is to stand for.
    pub context: Context,
    /// Empty, unless a lost context is being rebuilt.
    pub heads: Heads,
}

/// Asks where the node's feed ends, and what time it is.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct GetHead;

/// Asks for the contexts that the caller has saved under this session name.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct LoadContext(pub String);

/// Stores the caller's context. The reply is empty if it was stored, and otherwise has the
/// contexts that the caller must merge first.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct SaveContext(pub Box<SavedContext>);

/// Asks which is the oldest encryption key in use among the first keys of a span.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct OldestKeyEpoch {
    /// The keys to look at.
    pub span: Span,
    /// Whether the node first stops taking values under any encryption key but the newest.
    pub close: bool,
}

/// Asks for the next page of all saved contexts, after a cursor that [`AdoptContexts`] gave.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct CopyContexts(pub Bytes);

/// Stores a page of a peer's saved contexts. The reply is the cursor for the next page.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct AdoptContexts {
    /// The cursor with which the page was asked for. Contexts at or before it are ignored.
    pub after: Bytes,
    /// As the peer sent them, unchecked.
    pub contexts: Vec<SavedContext>,
}

/// Asks how far the node has copied each feed.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct GetCoverage;

/// What one node has of the start of a span.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Listing {
    /// Tells the reader which frontiers the node claims to hold.
    pub coverage: Coverage,
    /// Each key's versions, newest first.
    pub rows: BTreeMap<Bytes, Vec<Version>>,
    /// The last of the rows, if the span may go on after it.
    pub through: Option<Bytes>,
    /// The newest versions' values, if contents were asked for.
    pub values: BTreeMap<Bytes, Bytes>,
    /// Those versions' headers by batch id, in a causal keyspace. They carry the causes.
    pub headers: BTreeMap<Digest, Header>,
}

/// The ends of several feeds, which a witness must have copied.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Heads {
    /// Where each node said that its feed ends.
    pub watermarks: BTreeMap<NodeId, Watermark>,
    /// How many of those feeds the witness must have copied that far.
    pub needed: usize,
}

/// A node's word that it has all of a context.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Vouched {
    /// Its part of the frontier.
    pub witness: Witness,
    /// The time of the latest write that the node has applied.
    pub latest: Time,
}

/// One node's feed and clock at one moment.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Head {
    /// The end of its own feed.
    pub watermark: Watermark,
    /// The cluster's time, as this node sees it.
    pub time: Time,
}

/// What a session resumes from.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Loaded {
    /// There are several if devices saved at once.
    pub contexts: Vec<SavedContext>,
    /// The cluster's time, as this node sees it.
    pub time: Time,
}

/// One page of a re-key's walk over a node.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Oldest {
    /// `None` if the page has only tombstones, or nothing.
    pub key_epoch: Option<KeyEpoch>,
    /// The last key that was looked at, if more may follow.
    pub through: Option<Bytes>,
}

/// One page of a node's saved contexts.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Copied {
    /// In order of owner and session name.
    pub contexts: Vec<SavedContext>,
    /// Whether none follow.
    pub is_last: bool,
}

/// What replicas tell each other. Any of it may be lost, late or duplicated.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum PeerMessage {
    /// Anti-entropy: asks for a page of the feed, as soon as it has anything new.
    Pull(Pull),
    /// Anti-entropy: the response to a pull.
    Page(FeedPage),
    /// Asks which of these the receiver has, for batches that the sender holds back.
    Inquire(Vec<Need>),
    /// The part of an inquiry that the sender has.
    Confirm(Vec<Need>),
}

impl PeerMessage {
    /// The whole message, for the replicas of `keyspace`.
    pub(super) fn about(self, keyspace: KeyspaceId) -> InKeyspace<CausalRequest> {
        let request = CausalRequest::Peer(self);
        InKeyspace { keyspace, request }
    }
}

/// A request for the next part of the receiver's feed.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Pull {
    /// How far the sender has read the feed.
    pub after: Watermark,
    /// The sender has applied the rows up to here, except any that it may never apply.
    pub covered: Position,
    /// The epoch of the last page that reached the feed's end.
    pub epoch: Epoch,
    /// `None` asks for ids alone. Otherwise it asks for all batches but those with these ids.
    pub batches_except: Option<Vec<Digest>>,
    /// The sender's own clock.
    pub time: Time,
}

/// Part of a feed, as it was at one moment.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct FeedPage {
    /// Where the page starts.
    pub after: Watermark,
    /// In ascending order.
    pub rows: Vec<FeedRow>,
    /// The end of the feed, if the rows reach it.
    pub head: Option<Position>,
    /// The epoch in which the keyspace last changed, as far as the sender knows.
    pub epoch: Epoch,
}

/// One batch of a feed.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct FeedRow {
    /// Its place in the sender's feed.
    pub position: Position,
    /// The digest of its header.
    pub id: Digest,
    /// The batch without its superseded writes, if it was asked for.
    pub batch: Option<Batch>,
}

/// Something that a write is held back for.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Need {
    /// This version of the key, or a later one.
    Version(Bytes, Stamp),
    /// This very version of the key.
    Exactly(Bytes, Stamp),
}
