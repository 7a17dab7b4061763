//! The requests of the counter service, and their replies.

use std::ops::Bound;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::record::{Generation, Record, RecordId};
use crate::ids::{Digest, KeyEpoch, KeyspaceId, NodeId};
use crate::runtime::{Message, Service, Span, requests};

pub(super) const MAX_PAGE_RECORDS: usize = 2048;

/// A counter's key, and one of its records. Pages follow this order.
pub type RecordPosition = (Bytes, RecordId);
/// Records, grouped under their counters' keys.
pub type CounterRecords = Vec<(Bytes, Vec<Record>)>;

requests! {
    /// A request to [`Service::Counter`].
    pub enum CounterRequest {
        Probe(Probe) -> ProbeReply,
        /// The reply is true once the record is stored, and false if its generation is closed.
        Add(Add) -> bool,
        /// The reply is `None` if the caller has the page already.
        Read(Read) -> Option<RecordPage>,
        Summarize(Summarize) -> PageSummary,
        Fence(Fence) -> (),
        /// The reply is false if a [`Fence`] kept a record out.
        Merge(Merge) -> bool,
    }
}

impl Message for CounterRequest {
    const SERVICE: Service = Service::Counter;
}

/// Asks which generations a replica has open, and whether its records have changed.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Probe {
    /// Whose replica is asked.
    pub keyspace: KeyspaceId,
}

/// Stores a subtotal that has just grown by one addition.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Add {
    /// Where the counter is.
    pub keyspace: KeyspaceId,
    /// The counter's key.
    pub key: Bytes,
    /// A subtotal, never a fold.
    pub record: Record,
}

/// Asks for the first page of a range.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Read {
    /// Whose replica is asked.
    pub keyspace: KeyspaceId,
    /// The page may end before this does.
    pub range: RecordRange,
    /// The digest of the caller's own copy of the whole range. A match saves sending the page.
    pub unless: Option<Digest>,
}

/// Asks about the page that a [`Read`] would give, without its records.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Summarize {
    /// Whose replica is asked.
    pub keyspace: KeyspaceId,
    /// The page may end before this does.
    pub range: RecordRange,
}

/// Makes a replica take no more records under retired keys, even from its peers.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Fence {
    /// The keyspace that is being re-keyed.
    pub keyspace: KeyspaceId,
}

/// Hands over records that add nothing new: folds, re-encryptions, or copies from a peer.
/// Unlike an [`Add`], they may be of a closed generation.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Merge {
    /// Where the counters are.
    pub keyspace: KeyspaceId,
    /// The replica keeps those that beat its own.
    pub counters: CounterRecords,
    /// The peer that a node pulled them from, which it blames if any is forged.
    pub source: Option<NodeId>,
}

/// A replica's generations and revision.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct ProbeReply {
    /// The generation for new subtotals.
    pub current: Generation,
    /// The replica takes no addition for an earlier generation.
    pub closed: Generation,
    /// Differs whenever the replica's records may. It starts at random, so only equality counts.
    pub revision: u64,
}

/// The records of a span of counters, or those of them that lie between two positions.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct RecordRange {
    /// The counters' keys, and the direction.
    pub span: Span,
    /// Replaces the span's near bound, and is excluded.
    pub after: Option<RecordPosition>,
    /// Replaces the span's far bound, and is included.
    pub through: Option<RecordPosition>,
    /// A page has no more complete counters than this.
    pub limit: usize,
}

impl RecordRange {
    pub(super) fn of(span: Span) -> Self {
        Self {
            span,
            after: None,
            through: None,
            limit: MAX_PAGE_RECORDS,
        }
    }

    /// The records of all counters, from just after `after` or else from the first.
    pub(super) fn all_after(after: Option<RecordPosition>) -> Self {
        Self {
            after,
            ..Self::of(Span::ALL)
        }
    }
}

/// The span that has one key.
pub(super) fn span_of(key: &Bytes) -> Span {
    Span {
        start: Bound::Included(key.clone()),
        end: Bound::Included(key.clone()),
        reverse: false,
    }
}

/// The first records of a range. A page that starts within a counter has that counter's fold too,
/// since the fold may have replaced subtotals that the reader has yet to see.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct RecordPage {
    /// The replica had closed every generation below this when it read the records.
    pub closed: Generation,
    /// In the range's direction. The last counter may be incomplete, unless `last` is `None`.
    pub counters: CounterRecords,
    /// The position of the last record, if more may follow.
    pub last: Option<RecordPosition>,
}

/// What anti-entropy, folding and a re-key need to know of a [`RecordPage`].
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct PageSummary {
    /// For [`Read::unless`].
    pub digest: Digest,
    /// The position of the last record, if more may follow.
    pub last: Option<RecordPosition>,
    /// The oldest key that any of the records is under.
    pub oldest_key: Option<KeyEpoch>,
    /// Whether the page has subtotals of a generation that the replica has closed.
    pub foldable: bool,
}
