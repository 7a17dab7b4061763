//! Joint quorums: while a keyspace moves, a step needs enough of the old nodes and of the new.

use std::collections::BTreeMap;
use std::iter;

use super::{Catalog, KeyspaceEntry};
use crate::ids::NodeId;
use crate::policy::CheckedPolicy;

/// A keyspace's present nodes, and those that it is moving to, if any.
#[derive(Clone, Copy, Debug)]
pub struct JointQuorum<'a> {
    present: Side<'a>,
    coming: Option<Side<'a>>,
}

/// One set of nodes, with the policy that gives its quorums' sizes.
#[derive(Clone, Copy, Debug)]
pub struct Side<'a> {
    /// In the order of their pieces.
    pub nodes: &'a [NodeId],
    /// The keyspace's policy, for so many nodes.
    pub policy: &'a CheckedPolicy,
}

impl KeyspaceEntry {
    /// The sets of nodes in each of which a step needs a quorum.
    pub fn joint_quorum(&self) -> JointQuorum<'_> {
        let side = |nodes, policy| Side { nodes, policy };
        JointQuorum {
            present: side(&self.nodes[..], &self.policy),
            coming: (self.moving_to.as_ref()).map(|to| side(&to.nodes[..], &to.policy)),
        }
    }
}

impl<'a> JointQuorum<'a> {
    /// The present nodes' side, and then any other.
    pub fn sides(self) -> impl Iterator<Item = Side<'a>> {
        iter::once(self.present).chain(self.coming)
    }

    /// Leaves out the nodes that the keyspace is moving to. The present ones have all its data.
    #[must_use]
    pub fn present_only(self) -> Self {
        Self {
            coming: None,
            ..self
        }
    }

    /// Whether the nodes that pass `is_in` make a quorum of `size` on every side.
    pub fn reached(
        self,
        size: impl Fn(&CheckedPolicy) -> usize,
        is_in: impl Fn(NodeId) -> bool,
    ) -> bool {
        self.short(size, is_in).next().is_none()
    }

    /// The sides on which they do not.
    pub fn short(
        self,
        size: impl Fn(&CheckedPolicy) -> usize,
        is_in: impl Fn(NodeId) -> bool,
    ) -> impl Iterator<Item = Side<'a>> {
        self.sides()
            .filter(move |side| side.count(&is_in) < size(side.policy))
    }

    /// The nodes that can be asked: those that are still members, each once, the present first.
    pub fn members(self, catalog: &Catalog) -> Vec<NodeId> {
        let present = self.present.nodes;
        let coming = self.coming.iter().flat_map(|side| side.nodes);
        let nodes = (present.iter()).chain(coming.filter(|node| !present.contains(node)));
        let members = nodes.filter(|node| catalog.members.contains_key(node));
        members.copied().collect()
    }
}

impl Side<'_> {
    /// How many of its nodes pass `is_in`.
    pub fn count(self, is_in: impl Fn(NodeId) -> bool) -> usize {
        self.nodes.iter().filter(|&&node| is_in(node)).count()
    }

    /// One figure from the reply of each of its nodes that gave one, in ascending order.
    pub fn ranked<R, T: Ord>(
        self,
        replies: &BTreeMap<NodeId, R>,
        figure: impl Fn(&R) -> T,
    ) -> Vec<T> {
        let replies = self.nodes.iter().filter_map(|node| replies.get(node));
        let mut figures: Vec<T> = replies.map(figure).collect();
        figures.sort_unstable();
        figures
    }
}
