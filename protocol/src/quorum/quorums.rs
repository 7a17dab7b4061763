//! Which sets of nodes are enough, for a keyspace that may be moving.
//!
//! Each question takes a predicate that tells which nodes are in the set. During a move, reads and
//! writes need a quorum of the old nodes and one of the new, so the old ones alone stay complete.

use crate::catalog::{Catalog, KeyspaceEntry};
use crate::ids::NodeId;
use crate::policy::CheckedPolicy;

use super::version::Version;

#[derive(Clone, Copy)]
pub struct Quorums<'a> {
    pub catalog: &'a Catalog,
    pub entry: &'a KeyspaceEntry,
}

impl Quorums<'_> {
    fn sides(&self) -> impl Iterator<Item = (&[NodeId], &CheckedPolicy)> {
        let new = self.entry.moving_to.as_ref();
        std::iter::once((&self.entry.nodes[..], &self.entry.policy))
            .chain(new.map(|to| (&to.nodes[..], &to.policy)))
    }

    /// The nodes that can be asked.
    pub fn members(&self) -> Vec<NodeId> {
        let mut nodes = self.entry.all_nodes();
        nodes.retain(|node| self.catalog.members.contains_key(node));
        nodes
    }

    pub fn can_read(&self, is_in: impl Fn(NodeId) -> bool) -> bool {
        self.sides()
            .all(|(nodes, policy)| count(nodes, &is_in) >= policy.read())
    }

    /// A node that is no longer a member will never serve a read again. All the others therefore
    /// meet every read quorum, and may stand in for a write quorum that they are too few to make.
    pub fn can_write(&self, is_in: impl Fn(NodeId) -> bool) -> bool {
        self.sides().all(|(nodes, policy)| {
            let present = count(nodes, &is_in);
            let is_left_out = |node| !is_in(node) && self.catalog.members.contains_key(&node);
            present >= policy.write()
                || present >= policy.read().max(witnesses(policy)) && count(nodes, is_left_out) == 0
        })
    }

    /// Whether the set shares an honest node with every write quorum.
    pub fn are_witnesses(&self, is_in: impl Fn(NodeId) -> bool) -> bool {
        // A read quorum is such a set. Only a policy that breaks the rules makes it the smaller.
        let policy = &self.entry.policy;
        count(&self.entry.nodes, is_in) >= witnesses(policy).min(policy.read())
    }

    /// Whether the set has an honest node.
    pub fn can_vouch(&self, is_in: impl Fn(NodeId) -> bool) -> bool {
        let all = count(&self.entry.nodes, &is_in)
            + count(self.entry.destination(), |node| {
                is_in(node) && !self.entry.nodes.contains(&node)
            });
        all > self.entry.policy.faulty()
    }
}

/// The highest of `marks` that a set of nodes which is `enough` has reached.
pub fn reached(
    marks: &[(NodeId, Version)],
    enough: impl Fn(&dyn Fn(NodeId) -> bool) -> bool,
) -> Version {
    let is_reached = |&mark: &Version| {
        enough(&|node| {
            marks
                .iter()
                .any(|&(other, own)| other == node && own >= mark)
        })
    };
    let candidates = marks.iter().map(|&(_, mark)| mark);
    candidates.filter(is_reached).max().unwrap_or_default()
}

fn witnesses(policy: &CheckedPolicy) -> usize {
    (policy.nodes() + policy.faulty() + 1).saturating_sub(policy.write())
}

fn count(nodes: &[NodeId], is_in: impl Fn(NodeId) -> bool) -> usize {
    nodes.iter().filter(|&&node| is_in(node)).count()
}
