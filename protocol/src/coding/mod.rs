//! Cuts a value into one piece for each node, and puts it together again.
//!
//! A piece depends on nothing but the value, the layout and the number of nodes, so anyone can
//! recompute a lost one. Pieces are a stored format. They carry no length and no checksum, which
//! the protocol stores beside them. They hide nothing, so clients encrypt a secret value first.

mod erasure;
mod fragments;

use bytes::Bytes;

use crate::policy::{CheckedPolicy, Layout};
use erasure::Erasure;
use fragments::Fragments;

/// A layout on a number of nodes. A piece's index is its node's position.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Code {
    layout: Layout,
    nodes: usize,
}

enum Scheme {
    Copies,
    Fragments(Fragments),
    Erasure(Erasure),
}

impl Code {
    /// The code for `layout` on `nodes` nodes.
    ///
    /// # Panics
    ///
    /// Unless the layout's `m` is from 1 to `nodes`, as it is in every checked policy.
    pub fn new(layout: Layout, nodes: usize) -> Self {
        if let Layout::Fragments(m) | Layout::Dispersed(m) = layout {
            assert!((1..=nodes).contains(&m), "{layout} on {nodes} nodes");
        }
        Self { layout, nodes }
    }

    /// The code of a keyspace with this policy.
    pub fn of(policy: &CheckedPolicy) -> Self {
        Self::new(policy.layout(), policy.nodes())
    }

    /// How many pieces always suffice.
    pub fn needed(&self) -> usize {
        self.layout.pieces_needed(self.nodes)
    }

    /// Every node's piece.
    pub fn split(&self, value: &Bytes) -> Vec<Bytes> {
        let pieces = match self.scheme() {
            Scheme::Erasure(code) => code.split(value),
            _ => (0..self.nodes)
                .map(|index| self.piece(value, index))
                .collect(),
        };
        debug_assert!(
            (pieces.iter().map(Bytes::len))
                .eq((0..self.nodes).map(|index| self.piece_len(value.len(), index))),
            "each node gets one piece, of the length that `join` expects"
        );
        pieces
    }

    /// One node's piece.
    ///
    /// # Panics
    ///
    /// If no node has this index.
    pub fn piece(&self, value: &Bytes, index: usize) -> Bytes {
        assert!(index < self.nodes, "piece {index} of {}", self.nodes);
        match self.scheme() {
            Scheme::Copies => value.clone(),
            Scheme::Fragments(code) => code.piece(value, index),
            Scheme::Erasure(code) => code.piece(value, index),
        }
    }

    /// The length of the piece at `index`, for a value of `value_len` bytes.
    pub fn piece_len(&self, value_len: usize, index: usize) -> usize {
        match self.scheme() {
            Scheme::Copies => value_len,
            Scheme::Fragments(code) => code.piece_len(value_len, index),
            Scheme::Erasure(code) => code.piece_len(value_len),
        }
    }

    /// Whether these pieces rebuild a value. With fragments, fewer than
    /// [`needed`](Self::needed) do so if they happen to cover the value.
    pub fn can_join(&self, indexes: impl IntoIterator<Item = usize>) -> bool {
        let mut present = vec![false; self.nodes];
        for index in indexes.into_iter().filter(|&index| index < self.nodes) {
            present[index] = true;
        }
        match self.scheme() {
            Scheme::Fragments(code) => code.covers(&present),
            _ => present.iter().filter(|&&held| held).count() >= self.needed(),
        }
    }

    /// The value, or `None` if too few pieces are left once those with an impossible index or
    /// length are set aside. An altered piece gives an altered value.
    pub fn join(&self, value_len: usize, pieces: &[(usize, Bytes)]) -> Option<Bytes> {
        // The length may be a peer's claim. No value is longer than all its pieces.
        let total: usize = pieces.iter().map(|(_, piece)| piece.len()).sum();
        if value_len > total {
            return None;
        }
        let mut by_index = vec![None; self.nodes];
        for (index, piece) in pieces {
            if *index < self.nodes && piece.len() == self.piece_len(value_len, *index) {
                by_index[*index].get_or_insert(piece);
            }
        }
        let value = match self.scheme() {
            Scheme::Copies => by_index.into_iter().flatten().next().cloned(),
            Scheme::Fragments(code) => code.join(value_len, &by_index),
            Scheme::Erasure(code) => code.join(value_len, &by_index),
        }?;
        debug_assert_eq!(
            value.len(),
            value_len,
            "pieces of the right lengths give a value of the right length"
        );
        Some(value)
    }

    fn scheme(&self) -> Scheme {
        let nodes = self.nodes;
        match self.layout {
            Layout::Copies | Layout::Dispersed(1) => Scheme::Copies,
            Layout::Fragments(holders) => Scheme::Fragments(Fragments { nodes, holders }),
            Layout::Dispersed(needed) => Scheme::Erasure(Erasure { nodes, needed }),
        }
    }
}
