//! The sets of nodes that a call must hear from: one, or two while the keyspace moves.

use std::collections::BTreeMap;

use crate::catalog::{Catalog, KeyspaceEntry};
use crate::ids::NodeId;
use crate::policy::CheckedPolicy;

pub(super) fn sets(entry: &KeyspaceEntry) -> impl Iterator<Item = (&CheckedPolicy, &[NodeId])> {
    let destination = entry.moving_to.iter().map(|to| (&to.policy, &to.nodes[..]));
    [(&entry.policy, &entry.nodes[..])]
        .into_iter()
        .chain(destination)
}

/// Whether those that pass `test` make up a quorum of this size in every set.
pub(super) fn reached(
    entry: &KeyspaceEntry,
    size: fn(&CheckedPolicy) -> usize,
    test: impl Fn(&NodeId) -> bool,
) -> bool {
    sets(entry)
        .all(|(policy, nodes)| nodes.iter().filter(|node| test(node)).count() >= size(policy))
}

/// What `nodes` have said, in ascending order.
pub(super) fn ranked<T, U: Ord>(
    nodes: &[NodeId],
    said: &BTreeMap<NodeId, T>,
    part: impl Fn(&T) -> U,
) -> Vec<U> {
    let mut parts: Vec<U> = nodes
        .iter()
        .filter_map(|node| said.get(node))
        .map(part)
        .collect();
    parts.sort_unstable();
    parts
}

/// The keyspace's nodes that are still members.
pub(super) fn members(catalog: &Catalog, entry: &KeyspaceEntry) -> Vec<NodeId> {
    let mut nodes = entry.all_nodes();
    nodes.retain(|node| catalog.members.contains_key(node));
    nodes
}
