//! A policy with every choice made for a number of nodes, known to satisfy the rules.

use serde::{Deserialize, Serialize};

use super::{Consistency, Layout, Policy, Spread};

/// A safe [`Policy`], with its defaults filled in. Made by [`Policy::check`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct CheckedPolicy {
    pub(super) nodes: usize,
    pub(super) consistency: Consistency,
    pub(super) layout: Layout,
    pub(super) spread: Spread,
    pub(super) read: usize,
    pub(super) write: usize,
    pub(super) read_was_given: bool,
    pub(super) write_was_given: bool,
    pub(super) faulty: usize,
    pub(super) untrusted_writers: bool,
    pub(super) secret: Option<usize>,
    pub(super) write_secret: Option<usize>,
    pub(super) counter: bool,
}

impl CheckedPolicy {
    /// How many nodes store the keyspace.
    pub fn nodes(&self) -> usize {
        self.nodes
    }

    /// What readers may assume about the order of writes.
    pub fn consistency(&self) -> Consistency {
        self.consistency
    }

    /// What each node stores of a value.
    pub fn layout(&self) -> Layout {
        self.layout
    }

    /// How a write reaches the nodes.
    pub fn spread(&self) -> Spread {
        self.spread
    }

    /// How many nodes a read asks. A voting keyspace goes by weight instead.
    pub fn read(&self) -> usize {
        self.read
    }

    /// How many nodes must store a write. A voting keyspace goes by weight instead.
    pub fn write(&self) -> usize {
        self.write
    }

    /// How many nodes may be Byzantine: alter, replay or withhold data.
    pub fn faulty(&self) -> usize {
        self.faulty
    }

    /// Whether the promise holds against writers that lie.
    pub fn untrusted_writers(&self) -> bool {
        self.untrusted_writers
    }

    /// How many nodes' shares rebuild the key that decrypts, if the keyspace is secret.
    pub fn secret(&self) -> Option<usize> {
        self.secret
    }

    /// How many nodes' shares rebuild the key that only encrypts, if there is one.
    pub fn write_secret(&self) -> Option<usize> {
        self.write_secret
    }

    /// Whether the keys are counters.
    pub fn counter(&self) -> bool {
        self.counter
    }

    /// How many nodes' pieces always suffice to rebuild a value.
    pub fn pieces_needed(&self) -> usize {
        self.layout.pieces_needed(self.nodes)
    }

    /// The bytes that all nodes together store for each byte of a large value.
    pub fn storage_factor(&self) -> f64 {
        match self.layout {
            Layout::Copies => self.nodes as f64,
            Layout::Fragments(holders) => holders as f64,
            Layout::Dispersed(needed) => self.nodes as f64 / needed as f64,
        }
    }
}

#[doc(hidden)]
impl CheckedPolicy {
    /// How many nodes store a client's context, in a monotonic or causal keyspace.
    pub fn context_quorum(&self) -> usize {
        (self.nodes + self.faulty + 1).div_ceil(2)
    }

    /// How many nodes must hold shares of a new key before it is used: enough that the key
    /// outlives the faulty nodes, or one lost disk.
    pub fn holders_needed(&self) -> usize {
        let threshold = self.secret.max(self.write_secret).unwrap_or(0);
        self.nodes.min(threshold + self.faulty.max(1))
    }

    /// The [`Policy`] that resolves to this one, without its choice of members.
    pub fn request(&self) -> Policy {
        Policy {
            consistency: self.consistency,
            node_names: None,
            layout: self.layout,
            spread: self.spread,
            read: self.read_was_given.then_some(self.read),
            write: self.write_was_given.then_some(self.write),
            faulty: self.faulty,
            untrusted_writers: self.untrusted_writers,
            secret: Some(self.secret.unwrap_or(0)),
            write_secret: self.write_secret,
            counter: self.counter,
        }
    }
}
