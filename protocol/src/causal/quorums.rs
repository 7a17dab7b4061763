//! How many nodes each step needs. While a keyspace moves, it needs them in both sets of nodes.

use std::time::Duration;

use crate::catalog::{Catalog, JointQuorum, KeyspaceEntry, Standing};
use crate::ids::NodeId;
use crate::policy::CheckedPolicy;

/// How long a move waits for a silent node that will not keep the keyspace.
const DEPARTURE_GRACE: Duration = Duration::from_secs(10);

/// A joint quorum of one of this protocol's sizes.
#[derive(Clone, Copy)]
pub(super) struct Quorum<'a> {
    nodes: JointQuorum<'a>,
    size: fn(&CheckedPolicy) -> usize,
}

impl<'a> Quorum<'a> {
    /// `b + 1`, so that one is honest.
    pub(super) fn write(entry: &'a KeyspaceEntry) -> Self {
        Self::of(entry, CheckedPolicy::write)
    }

    /// `b + 1`, or `2b + 1` with untrusted writers.
    pub(super) fn read(entry: &'a KeyspaceEntry) -> Self {
        Self::of(entry, CheckedPolicy::read)
    }

    /// `⌈(n + b + 1)/2⌉`, so that any two share an honest node.
    pub(super) fn context(entry: &'a KeyspaceEntry) -> Self {
        Self::of(entry, CheckedPolicy::context_quorum)
    }

    /// `2b + 1`, so that `b + 1` are honest.
    pub(super) fn witnesses(entry: &'a KeyspaceEntry) -> Self {
        Self::of(entry, |policy| 2 * policy.faulty() + 1)
    }

    /// Every one of the present nodes.
    pub(super) fn everyone(entry: &'a KeyspaceEntry) -> Self {
        Self::of(entry, CheckedPolicy::nodes).present_only()
    }

    /// Leaves out the nodes that the keyspace is moving to. The present ones have all its data.
    pub(super) fn present_only(self) -> Self {
        let nodes = self.nodes.present_only();
        Self { nodes, ..self }
    }

    pub(super) fn reached(self, is_in: impl Fn(NodeId) -> bool) -> bool {
        self.nodes.reached(self.size, is_in)
    }

    /// Whether `node` is in a set that is still short of its quorum.
    pub(super) fn needs(self, node: NodeId, is_in: impl Fn(NodeId) -> bool) -> bool {
        let mut short = self.nodes.short(self.size, is_in);
        short.any(|side| side.nodes.contains(&node))
    }

    /// The nodes that can be asked.
    pub(super) fn members(self, catalog: &Catalog) -> Vec<NodeId> {
        self.nodes.members(catalog)
    }

    fn of(entry: &'a KeyspaceEntry, size: fn(&CheckedPolicy) -> usize) -> Self {
        let nodes = entry.joint_quorum();
        Self { nodes, size }
    }
}

/// Whether a node has caught up, given which of the present nodes it has `copied` from.
///
/// It can do without `b` of them. A node that the administrator is taking out may be dead, so it
/// is given up in the end even if `b` is 0.
pub(super) fn has_copied_enough(
    catalog: &Catalog,
    entry: &KeyspaceEntry,
    copied: impl Fn(NodeId) -> bool,
    waited: Duration,
) -> bool {
    let missing = || entry.nodes.iter().filter(|&&node| !copied(node));
    let silent = || missing().filter_map(|node| Some((node, catalog.members.get(node)?)));
    let all_leaving = silent().all(|(_, member)| member.standing == Standing::Leaving);
    let spare = entry.policy.faulty().max(usize::from(all_leaving));
    // A write that only a departing node has is lost with it, so that node gets a grace period.
    let departing = silent().any(|(node, _)| !entry.destination().contains(node));
    silent().next().is_none()
        || missing().count() <= spare && (!departing || waited >= DEPARTURE_GRACE)
}
