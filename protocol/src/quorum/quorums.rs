//! Which sets of nodes are enough, for a keyspace that may be moving.
//!
//! Each question takes a predicate that tells which nodes are in the set. During a move, reads and
//! writes need a quorum of the old nodes and one of the new, so the old ones alone stay complete.

use crate::catalog::{Catalog, KeyspaceEntry};
use crate::ids::NodeId;
use crate::policy::CheckedPolicy;

#[derive(Clone, Copy)]
pub(crate) struct Quorums<'a> {
    catalog: &'a Catalog,
    entry: &'a KeyspaceEntry,
}

impl<'a> Quorums<'a> {
    pub(super) fn new(catalog: &'a Catalog, entry: &'a KeyspaceEntry) -> Self {
        Self { catalog, entry }
    }

    /// The nodes that can be asked.
    pub(super) fn members(self) -> Vec<NodeId> {
        self.entry.joint_quorum().members(self.catalog)
    }

    pub(super) fn can_read(self, is_in: impl Fn(NodeId) -> bool) -> bool {
        self.entry
            .joint_quorum()
            .reached(CheckedPolicy::read, is_in)
    }

    /// A node that is no longer a member will never serve a read again. All the others therefore
    /// meet every read quorum, and may stand in for a write quorum that they are too few to make.
    pub(super) fn can_write(self, is_in: impl Fn(NodeId) -> bool) -> bool {
        let is_left_out = |node| !is_in(node) && self.catalog.members.contains_key(&node);
        let joint = self.entry.joint_quorum();
        joint.short(CheckedPolicy::write, &is_in).all(|side| {
            side.count(&is_in) >= side.policy.read().max(witnesses(side.policy))
                && side.count(is_left_out) == 0
        })
    }

    /// Whether the set shares an honest node with every write quorum.
    pub(super) fn are_witnesses(self, is_in: impl Fn(NodeId) -> bool) -> bool {
        // A read quorum is such a set. Only a policy that breaks the rules makes it the smaller.
        let size = |policy: &CheckedPolicy| witnesses(policy).min(policy.read());
        let present = self.entry.joint_quorum().present_only();
        present.reached(size, is_in)
    }

    /// Whether the set has an honest node.
    pub(super) fn can_vouch(self, is_in: impl Fn(NodeId) -> bool) -> bool {
        let present = &self.entry.nodes;
        let arriving = (self.entry.destination().iter()).filter(|node| !present.contains(node));
        let nodes = present.iter().chain(arriving).copied();
        nodes.filter(|&node| is_in(node)).count() > self.entry.policy.faulty()
    }
}

/// `n - w + b + 1`
fn witnesses(policy: &CheckedPolicy) -> usize {
    (policy.nodes() + policy.faulty() + 1).saturating_sub(policy.write())
}
