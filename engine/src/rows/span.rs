//! Spans: half-open ranges of stored keys. Every other kind of bound is converted here.

use std::cmp::Ordering;
use std::ops::{Bound, RangeBounds};

use super::Bytes;

/// The keys from `start` up to, but without, `end`. Never reversed.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Span {
    pub start: Bytes,
    pub end: Bytes,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Direction {
    Forward,
    Backward,
}

impl Direction {
    /// Takes the first item that a walk in this direction meets.
    #[inline]
    pub(crate) fn next<T>(self, items: &mut impl DoubleEndedIterator<Item = T>) -> Option<T> {
        match self {
            Self::Forward => items.next(),
            Self::Backward => items.next_back(),
        }
    }

    /// Which of two keys a walk in this direction meets first.
    #[inline]
    pub(crate) fn compare(self, left: &[u8], right: &[u8]) -> Ordering {
        match self {
            Self::Forward => left.cmp(right),
            Self::Backward => right.cmp(left),
        }
    }
}

impl Span {
    /// Bounds that cross give an empty span.
    pub(crate) fn new(start: Bytes, end: Bytes) -> Self {
        let end = if *end < *start { start.clone() } else { end };
        Self { start, end }
    }

    /// The keys that start with `prefix`, which has a byte below `FF` as every stored key does.
    pub(crate) fn prefixed(prefix: &[u8]) -> Self {
        let last = prefix.iter().rposition(|&byte| byte < u8::MAX);
        let last = last.expect("every stored key has a byte below FF in its prefix");
        let end = Bytes::fused(&prefix[..last], &[prefix[last] + 1]);
        Self::new(prefix.into(), end)
    }

    /// The stored keys for a user's `range` in the keyspace with `prefix`.
    pub(crate) fn within<K: AsRef<[u8]>>(prefix: &[u8], range: impl RangeBounds<K>) -> Self {
        let stored = |key: &K| Bytes::fused(prefix, key.as_ref());
        let start = match range.start_bound() {
            Bound::Included(key) => stored(key),
            Bound::Excluded(key) => Self::successor(&stored(key)),
            Bound::Unbounded => prefix.into(),
        };
        let end = match range.end_bound() {
            Bound::Included(key) => Self::successor(&stored(key)),
            Bound::Excluded(key) => stored(key),
            Bound::Unbounded => Self::prefixed(prefix).end,
        };
        Self::new(start, end)
    }

    /// The least key that is greater than `key`.
    pub(crate) fn successor(key: &[u8]) -> Bytes {
        Bytes::fused(key, &[0])
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.start == self.end
    }

    #[inline]
    pub(crate) fn contains(&self, key: &[u8]) -> bool {
        *self.start <= *key && *key < *self.end
    }

    pub(crate) fn covers(&self, other: &Self) -> bool {
        self.start <= other.start && other.end <= self.end
    }

    pub(crate) fn intersection(&self, other: &Self) -> Self {
        let start = (&self.start).max(&other.start);
        Self::new(start.clone(), (&self.end).min(&other.end).clone())
    }

    /// Drops `key`, which is in the span, and all that a walk in `direction` meets before it.
    pub(crate) fn pass(&mut self, key: &[u8], direction: Direction) {
        match direction {
            Direction::Forward => self.start = Self::successor(key),
            Direction::Backward => self.end = key.into(),
        }
    }

    /// The same keys as `spans`, in ascending spans that do not overlap.
    pub(crate) fn coalesce(mut spans: Vec<Self>) -> Vec<Self> {
        spans.sort_by(|left, right| left.start.cmp(&right.start));
        spans.dedup_by(|later, earlier| {
            let touches = later.start <= earlier.end;
            if touches && later.end > earlier.end {
                earlier.end = later.end.clone();
            }
            touches
        });
        spans
    }
}
