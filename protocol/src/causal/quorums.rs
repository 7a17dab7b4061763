//! How many nodes each step needs. While a keyspace moves, it needs them in both sets of nodes.

use std::time::Duration;

use crate::catalog::{Catalog, KeyspaceEntry, Standing};
use crate::ids::NodeId;
use crate::policy::CheckedPolicy;

/// How long a move waits for a silent node that will not keep the keyspace.
const DEPARTURE_GRACE: Duration = Duration::from_secs(10);

/// Sets of nodes, each with the number that is needed of it.
#[derive(Clone, Debug)]
pub struct Quorums<'a>(Vec<(&'a [NodeId], usize)>);

impl<'a> Quorums<'a> {
    /// `b + 1`, so that one is honest.
    pub fn write(entry: &'a KeyspaceEntry) -> Self {
        Self::of(entry, CheckedPolicy::write)
    }

    /// `b + 1`, or `2b + 1` with untrusted writers.
    pub fn read(entry: &'a KeyspaceEntry) -> Self {
        Self::of(entry, CheckedPolicy::read)
    }

    /// `⌈(n + b + 1)/2⌉`, so that any two share an honest node.
    pub fn context(entry: &'a KeyspaceEntry) -> Self {
        Self::of(entry, CheckedPolicy::context_quorum)
    }

    /// `2b + 1`, so that `b + 1` are honest.
    pub fn witnesses(entry: &'a KeyspaceEntry) -> Self {
        Self::of(entry, |policy| 2 * policy.faulty() + 1)
    }

    /// Every one of the present nodes.
    pub fn everyone(entry: &'a KeyspaceEntry) -> Self {
        Self::of(entry, CheckedPolicy::nodes).present()
    }

    /// Without the nodes that the keyspace is moving to. The present ones alone have everything.
    pub fn present(mut self) -> Self {
        self.0.truncate(1);
        self
    }

    pub fn are_met(&self, counts: impl Fn(NodeId) -> bool) -> bool {
        self.short(&counts).next().is_none()
    }

    /// Whether `node` is in a set that is still short.
    pub fn want(&self, node: NodeId, counts: impl Fn(NodeId) -> bool) -> bool {
        self.short(&counts).any(|nodes| nodes.contains(&node))
    }

    pub fn include(&self, node: NodeId) -> bool {
        self.0.iter().any(|(nodes, _)| nodes.contains(&node))
    }

    fn of(entry: &'a KeyspaceEntry, size: impl Fn(&CheckedPolicy) -> usize) -> Self {
        let present = (&entry.nodes[..], size(&entry.policy));
        let coming = entry.moving_to.iter();
        let coming = coming.map(|to| (&to.nodes[..], size(&to.policy)));
        Self([present].into_iter().chain(coming).collect())
    }

    fn short(&self, counts: &impl Fn(NodeId) -> bool) -> impl Iterator<Item = &'a [NodeId]> {
        self.0.iter().filter_map(move |&(nodes, needed)| {
            let counted = nodes.iter().filter(|&&node| counts(node)).count();
            (counted < needed).then_some(nodes)
        })
    }
}

/// Whether a node that has copied from the present nodes that are `heard` has copied enough.
///
/// It can do without `b` of them. A node that the administrator is taking out may be dead, so it
/// is given up in the end even if `b` is 0.
pub fn heard_enough(
    catalog: &Catalog,
    entry: &KeyspaceEntry,
    heard: impl Fn(NodeId) -> bool,
    waited: Duration,
) -> bool {
    let missing = || entry.nodes.iter().filter(|&&node| !heard(node));
    let silent = || missing().filter_map(|node| Some((node, catalog.members.get(node)?)));
    let all_leaving = silent().all(|(_, member)| member.standing == Standing::Leaving);
    let spare = entry.policy.faulty().max(usize::from(all_leaving));
    // What only a departing node has is lost with it.
    let departing = silent().any(|(node, _)| !entry.destination().contains(node));
    silent().next().is_none()
        || missing().count() <= spare && (!departing || waited >= DEPARTURE_GRACE)
}
