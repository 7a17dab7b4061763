//! The arguments and results that the client halves of all protocols have in common.

use std::collections::BTreeMap;
use std::ops::{Bound, RangeBounds};

use bytes::Bytes;
use serde::{Deserialize, Serialize};

/// New values by key. `None` deletes.
pub type Writes = BTreeMap<Bytes, Option<Bytes>>;

/// How a compare-and-swap ended.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Swap {
    Done,
    /// Nothing changed, because the key held this instead.
    Mismatch(Option<Bytes>),
}

/// A range of keys, and the direction in which to walk it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Span {
    pub start: Bound<Bytes>,
    pub end: Bound<Bytes>,
    pub reverse: bool,
}

/// The first rows of a span, in its direction. It may be short, or empty, before the span's end.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Page {
    pub rows: Vec<(Bytes, Bytes)>,
    /// What is left of the span, if anything may be.
    pub rest: Option<Span>,
}

impl Span {
    pub const ALL: Self = Self {
        start: Bound::Unbounded,
        end: Bound::Unbounded,
        reverse: false,
    };

    pub fn bounds(&self) -> (Bound<&[u8]>, Bound<&[u8]>) {
        let (start, end) = (self.start.as_ref(), self.end.as_ref());
        (start.map(|key| &key[..]), end.map(|key| &key[..]))
    }

    pub fn contains(&self, key: &[u8]) -> bool {
        RangeBounds::<[u8]>::contains(&self.bounds(), key)
    }

    /// Whether the bounds cross. `BTreeMap::range` panics on such a span.
    pub fn is_empty(&self) -> bool {
        use Bound::{Excluded, Included};
        match self.bounds() {
            (Included(start), Included(end)) => start > end,
            (Included(start) | Excluded(start), Included(end) | Excluded(end)) => start >= end,
            _ => false,
        }
    }

    /// The part that a walk reaches after `key`.
    #[must_use]
    pub fn after(&self, key: Bytes) -> Self {
        let mut rest = self.clone();
        let near = if self.reverse {
            &mut rest.end
        } else {
            &mut rest.start
        };
        *near = Bound::Excluded(key);
        rest
    }

    /// The part that a walk has covered once it has passed `key`.
    #[must_use]
    pub fn through(&self, key: Bytes) -> Self {
        let mut covered = self.clone();
        let far = if self.reverse {
            &mut covered.start
        } else {
            &mut covered.end
        };
        *far = Bound::Included(key);
        covered
    }
}
