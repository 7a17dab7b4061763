//! What clients ask of nodes, and what nodes tell each other.

use std::collections::BTreeMap;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::{Batch, Context, Coverage, Header, Mark, Position, SavedContext, Stamp, Witness};
use crate::ids::{Digest, Epoch, KeyEpoch, KeyspaceId, NodeId, Time};
use crate::runtime::Span;

/// How many keys one [`Oldest`] speaks for.
pub const KEYS_PER_EPOCH_CHECK: usize = 8192;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Request {
    pub keyspace: KeyspaceId,
    pub body: Body,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Body {
    /// Answered with the cluster's [`Time`], once the node has these versions or later ones.
    /// A reader passes on another's write as `relayed`.
    Store { batch: Box<Batch>, relayed: bool },
    /// Answered with a [`Listing`] of about `limit` keys that have values.
    Read {
        span: Span,
        limit: usize,
        contents: bool,
    },
    /// Answered with the [`Batch`]es behind the first of these versions, or behind later ones.
    Fetch(Vec<(Bytes, Stamp)>),
    /// Answered with [`Vouched`], once the node has all of the context and has copied the heads.
    Vouch { context: Context, heads: Heads },
    /// Answered with a [`Head`].
    Head,
    /// Answered with the caller's [`Loaded`] contexts of this session.
    LoadContext(String),
    /// Answered with no [`SavedContext`]s if it is stored, or else with those to merge first.
    SaveContext(Box<SavedContext>),
    /// Answered with an [`Oldest`]. With `close`, the node first stops taking older keys' values.
    OldestKeyEpoch { span: Span, close: bool },
    /// From a node. Answered with the next [`Copied`] contexts after this place.
    CopyContexts(Bytes),
    /// From the node itself. Answered with the last place after this one that they fill.
    AdoptContexts(Bytes, Vec<SavedContext>),
    /// From the node itself. Answered with its [`Coverage`].
    Coverage,
    /// From a node, and not answered.
    Gossip(Gossip),
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Listing {
    pub coverage: Coverage,
    /// Each key's versions, newest first.
    pub rows: BTreeMap<Bytes, Vec<Version>>,
    /// The last of the rows, if the span may go on after it.
    pub through: Option<Bytes>,
    /// If contents were asked for: the newest versions' values, and their batches' headers.
    pub values: BTreeMap<Bytes, Bytes>,
    pub headers: BTreeMap<Digest, Header>,
}

/// What nodes must agree on for a version to be believed. It fixes the value and the causes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Version {
    pub stamp: Stamp,
    pub batch: Digest,
    pub key_epoch: KeyEpoch,
    pub deleted: bool,
}

/// Feeds, of which a node is to have copied so many.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Heads {
    pub marks: BTreeMap<NodeId, Mark>,
    pub needed: usize,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Vouched {
    pub witness: Witness,
    /// The time of the latest write that the node has taken.
    pub latest: Time,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Head {
    pub mark: Mark,
    pub time: Time,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Loaded {
    pub contexts: Vec<SavedContext>,
    pub time: Time,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Oldest {
    pub key_epoch: Option<KeyEpoch>,
    /// The last key that was looked at, if more follow.
    pub through: Option<Bytes>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Copied {
    pub contexts: Vec<SavedContext>,
    pub is_last: bool,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Gossip {
    /// Asks for a page, as soon as there is anything new to put in it.
    Pull(Pull),
    Page(FeedPage),
    /// Asks which of these the node has.
    Inquire(Vec<Need>),
    Confirm(Vec<Need>),
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Pull {
    pub after: Mark,
    /// The sender has taken the rows up to here, but for any that it may never take.
    pub covered: Position,
    /// The epoch of the last page that reached the feed's end.
    pub epoch: Epoch,
    /// Asks for the batches themselves, but for those with these ids.
    pub batches_except: Option<Vec<Digest>>,
    /// The sender's own clock.
    pub time: Time,
}

/// Part of a feed, as it was at one moment.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct FeedPage {
    pub after: Mark,
    pub rows: Vec<FeedRow>,
    /// The end of the feed, if the rows reach it.
    pub head: Option<Position>,
    /// The epoch in which the keyspace last changed, as far as the sender knows.
    pub epoch: Epoch,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct FeedRow {
    pub position: Position,
    pub id: Digest,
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
