//! The layout `fragments:m`: a value is cut into `n` fragments of nearly equal length, and node
//! `i` holds fragments `i` to `i + m - 1`, modulo `n`, concatenated.

use std::ops::Range;

use bytes::Bytes;

#[derive(Clone, Copy)]
pub(super) struct Fragments {
    pub nodes: usize,
    pub holders: usize,
}

impl Fragments {
    pub(super) fn piece(self, value: &Bytes, index: usize) -> Bytes {
        match self.ranges(value.len(), index) {
            (first, wrapped) if wrapped.is_empty() => value.slice(first),
            (first, wrapped) => [&value[first], &value[wrapped]].concat().into(),
        }
    }

    pub(super) fn piece_len(self, value_len: usize, index: usize) -> usize {
        let (first, wrapped) = self.ranges(value_len, index);
        first.len() + wrapped.len()
    }

    /// Whether every fragment is held by a node that is `present`.
    pub(super) fn covers(self, present: &[bool]) -> bool {
        (0..self.nodes).all(|fragment| self.holders_of(fragment).any(|node| present[node]))
    }

    pub(super) fn join(self, value_len: usize, pieces: &[Option<&Bytes>]) -> Option<Bytes> {
        let mut value = Vec::with_capacity(value_len);
        for fragment in 0..self.nodes {
            let mut holders = self.holders_of(fragment);
            let (node, piece) = holders.find_map(|node| Some((node, pieces[node]?)))?;
            let (start, end) = (
                self.offset(value_len, fragment),
                self.offset(value_len, fragment + 1),
            );
            let (first, _) = self.ranges(value_len, node);
            let within = if fragment >= node {
                start - first.start
            } else {
                first.len() + start
            };
            value.extend_from_slice(&piece[within..][..end - start]);
        }
        Some(value.into())
    }

    fn holders_of(self, fragment: usize) -> impl Iterator<Item = usize> {
        (0..self.holders).map(move |back| (fragment + self.nodes - back) % self.nodes)
    }

    /// Where a fragment starts.
    fn offset(self, value_len: usize, fragment: usize) -> usize {
        (value_len as u64 * fragment as u64 / self.nodes as u64) as usize
    }

    /// The two ranges of the value that a node holds: up to the value's end, and wrapped around to
    /// its start. The second may be empty.
    fn ranges(self, value_len: usize, index: usize) -> (Range<usize>, Range<usize>) {
        let offset = |fragment| self.offset(value_len, fragment);
        let end = index + self.holders;
        (
            offset(index)..offset(end.min(self.nodes)),
            0..offset(end.saturating_sub(self.nodes)),
        )
    }
}
