//! Spans of keys, pages of rows, and the other arguments and results that all protocols share.

use std::collections::BTreeMap;
use std::ops::{Bound, RangeBounds};

use bytes::Bytes;
use serde::{Deserialize, Serialize};

/// New values by key. `None` deletes.
pub type Writes = BTreeMap<Bytes, Option<Bytes>>;

/// How a compare-and-swap ended.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Swap {
    /// The key held what was expected, and now has the new value.
    Done,
    /// Nothing changed, because the key held this instead.
    Mismatch(Option<Bytes>),
}

/// A range of keys, and the direction in which to walk it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Span {
    /// The low end, whatever the direction.
    pub start: Bound<Bytes>,
    /// The high end.
    pub end: Bound<Bytes>,
    /// Whether the walk starts at the high end.
    pub reverse: bool,
}

/// The first rows of a span, in its direction. It may be short, or empty, before the span's end.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Page {
    /// Keys with their values.
    pub rows: Vec<(Bytes, Bytes)>,
    /// What is left of the span, if anything may be.
    pub rest: Option<Span>,
}

impl Page {
    /// The part of `span` whose rows are all in this page, which was read for `span`.
    pub fn covered(&self, span: &Span) -> Span {
        let Some(rest) = &self.rest else {
            return span.clone();
        };
        match if span.reverse { &rest.end } else { &rest.start } {
            Bound::Excluded(last) => span.through(last.clone()),
            // Cannot happen: `Span::after` makes every `rest`, and excludes its near end.
            Bound::Included(_) | Bound::Unbounded => span.clone(),
        }
    }

    /// The page as a transaction sees it: under its own `writes`, and cut to `limit` rows.
    #[must_use]
    pub fn overlay(self, writes: &Writes, span: &Span, limit: usize) -> Self {
        let covered = self.covered(span);
        let stored = self.rows.into_iter();
        let mut merged: Writes = stored.map(|(key, value)| (key, Some(value))).collect();
        if !covered.is_empty() {
            let own = writes.range::<[u8], _>(covered.bounds());
            merged.extend(own.map(|(key, value)| (key.clone(), value.clone())));
        }
        let live = merged.into_iter();
        let mut rows: Vec<_> = live
            .filter_map(|(key, value)| Some((key, value?)))
            .collect();
        if span.reverse {
            rows.reverse();
        }
        let mut rest = self.rest;
        if rows.len() > limit.max(1) {
            rows.truncate(limit.max(1));
            rest = rows.last().map(|(key, _)| span.after(key.clone()));
        }
        Self { rows, rest }
    }
}

impl Span {
    /// Every key, in ascending order.
    pub const ALL: Self = Self {
        start: Bound::Unbounded,
        end: Bound::Unbounded,
        reverse: false,
    };

    /// The low and the high end, borrowed.
    pub fn bounds(&self) -> (Bound<&[u8]>, Bound<&[u8]>) {
        let (start, end) = (self.start.as_ref(), self.end.as_ref());
        (start.map(|key| &key[..]), end.map(|key| &key[..]))
    }

    /// Whether `key` lies between the ends.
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

    /// The keys after `key`, in order, or all keys.
    pub fn all_after(key: Option<&Bytes>) -> Self {
        key.map_or(Self::ALL, |key| Self::ALL.after(key.clone()))
    }

    /// The keys that start with `prefix`, in order.
    pub fn prefix(prefix: &[u8]) -> Self {
        Self::ALL.under(prefix)
    }

    /// The keys that are made of `prefix` and a key of this span.
    #[must_use]
    pub fn under(&self, prefix: &[u8]) -> Self {
        let prefixed = |key: &[u8]| Bytes::from([prefix, key].concat());
        let (start, end) = self.bounds();
        let start = match start {
            Bound::Unbounded => Bound::Included(prefixed(&[])),
            bound => bound.map(prefixed),
        };
        let end = match (end, prefix.iter().rposition(|&byte| byte != u8::MAX)) {
            (Bound::Unbounded, Some(last)) => {
                Bound::Excluded([&prefix[..last], &[prefix[last] + 1]].concat().into())
            }
            (bound, _) => bound.map(prefixed),
        };
        let reverse = self.reverse;
        Self {
            start,
            end,
            reverse,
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
