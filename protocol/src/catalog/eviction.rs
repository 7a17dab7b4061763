//! The root's signed order that some members no longer count.
//!
//! The catalog keeps it, so that a client which still knows those members can believe the
//! survivors, however few they are.

use quorate_engine::{Error, ErrorKind, Result};
use serde::{Deserialize, Serialize};

use super::Catalog;
use crate::codec::encode;
use crate::identity::{Authority, PublicKey, Signature};
use crate::ids::{Digest, NodeId};

const DOMAIN: &str = "eviction";

/// An order, signed by the root, that takes members out without a vote.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Eviction {
    nodes: Vec<NodeId>,
    root: PublicKey,
    signature: Signature,
}

impl Eviction {
    /// Signs the order.
    pub fn new(root: &Authority, nodes: &[NodeId]) -> Self {
        let mut nodes = nodes.to_vec();
        nodes.sort_unstable();
        nodes.dedup();
        let signature = root.sign(DOMAIN, &encode(&nodes));
        Self {
            nodes,
            root: root.key().public(),
            signature,
        }
    }

    /// In order, each once.
    pub fn nodes(&self) -> &[NodeId] {
        &self.nodes
    }

    /// Whether the root of this cluster signed it.
    pub fn is_sound(&self, cluster: Digest) -> bool {
        Digest::of(&self.root.0) == cluster
            && self
                .root
                .verify(DOMAIN, &encode(&self.nodes), &self.signature)
    }
}

impl Catalog {
    /// The next catalog, without the evicted from this moment. Some may have gone already.
    pub fn evict_by_order(&self, eviction: &Eviction) -> Result<Self> {
        if !eviction.is_sound(self.cluster) {
            let message = "only the cluster's root authority can order an eviction";
            return Err(Error::new(ErrorKind::NotPermitted, message));
        }
        let mut next = self.successor();
        for &node in eviction
            .nodes
            .iter()
            .filter(|node| self.members.contains_key(node))
        {
            next.evict_member(node)?;
        }
        if next.members.len() == self.members.len() {
            return Err(Error::invalid("the eviction names no member"));
        }
        next.evictions.push(eviction.clone());
        next.settle()
    }
}
