//! What callers ask of a node that holds counters.

use std::ops::Bound;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::record::{Generation, Record, Slot};
use crate::ids::{Digest, KeyEpoch, KeyspaceId, NodeId};
use crate::runtime::Span;

/// The most records that a page holds.
pub(super) const PAGE_RECORDS: usize = 2048;

/// Where a record is: its counter, and its slot there.
pub type Position = (Bytes, Slot);
/// Records, by counter.
pub type Counters = Vec<(Bytes, Vec<Record>)>;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Request {
    /// Answered by [`Probed`].
    Probe { keyspace: KeyspaceId },
    /// Answered by a `bool`: true once it is stored, and false if its generation is closed.
    Add {
        keyspace: KeyspaceId,
        key: Bytes,
        record: Record,
    },
    /// Answered by an `Option<Page>`, which is `None` if all of `rows` has the hash `unless`.
    Read {
        keyspace: KeyspaceId,
        rows: Rows,
        unless: Option<Digest>,
    },
    /// Answered by the `Summary` of the page that a read would give.
    Summarize { keyspace: KeyspaceId, rows: Rows },
    /// Makes the node take no more records under retired keys. Answered by `()`.
    Fence { keyspace: KeyspaceId },
    /// Hands over records, which a node may have pulled from `source`. Answered by a `bool`:
    /// false if a fence kept one out.
    Merge {
        keyspace: KeyspaceId,
        counters: Counters,
        source: Option<NodeId>,
    },
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Probed {
    /// The generation for new lanes.
    pub current: Generation,
    /// The node takes no addition for an earlier generation.
    pub closed: Generation,
    /// Differs whenever the node's records may.
    pub revision: u64,
}

/// The records of a span, or of those in it that lie between two positions.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Rows {
    pub span: Span,
    pub after: Option<Position>,
    pub through: Option<Position>,
    /// A page has no more counters than this.
    pub limit: usize,
}

impl Rows {
    pub fn of(span: Span) -> Self {
        Self {
            span,
            after: None,
            through: None,
            limit: PAGE_RECORDS,
        }
    }
}

pub(super) fn only(key: &Bytes) -> Span {
    Span {
        start: Bound::Included(key.clone()),
        end: Bound::Included(key.clone()),
        reverse: false,
    }
}

/// A page that starts within a counter has its fold too, which may cover lanes that have gone.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Page {
    pub closed: Generation,
    pub counters: Counters,
    /// The position of its last record, unless no more follow.
    pub last: Option<Position>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Summary {
    pub digest: Digest,
    pub last: Option<Position>,
    pub oldest_key: Option<KeyEpoch>,
    /// Whether it has lanes that this node has closed.
    pub foldable: bool,
}
