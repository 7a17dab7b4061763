//! Decides when a new node has its part of a move, and reports that to the catalog.

use quorate_engine::Result;

use super::anti_entropy::AntiEntropy;
use super::calls::Replicas;
use crate::catalog::{Catalog, Standing};
use crate::ids::NodeId;
use crate::secrecy::report_caught_up;

/// `anti_entropy` must have started afresh with this entry, so that its pulls follow the move.
pub(super) async fn report_if_caught_up(
    replicas: &Replicas<'_>,
    anti_entropy: &AntiEntropy,
) -> Result<()> {
    let entry = replicas.entry;
    if let Some(to) = &entry.moving_to
        && entry.awaits(replicas.local_node)
        && has_caught_up(replicas, anti_entropy)
    {
        report_caught_up(&replicas.link, entry.id, to.since).await?;
    }
    Ok(())
}

/// The node must have pulled from both quorums of the old nodes, each after it knew of the move.
/// A read quorum has every addition that was acknowledged without the new nodes, and a write quorum
/// turns away every reader that has missed the move. If fewer are left, all of those must do: what
/// only lost nodes had is gone for good.
fn has_caught_up(replicas: &Replicas, anti_entropy: &AntiEntropy) -> bool {
    let (catalog, entry) = (replicas.link.catalog(), replicas.entry);
    let surviving = || entry.nodes.iter().filter(|&&node| !is_lost(&catalog, node));
    let pulled =
        surviving().filter(|&&node| node == replicas.local_node || anti_entropy.has_pulled(node));
    let both_quorums = entry.policy.read().max(entry.policy.write());
    pulled.count() >= both_quorums.min(surviving().count())
}

/// Whether a node can never answer again: it has left, or its successor has its address.
fn is_lost(catalog: &Catalog, node: NodeId) -> bool {
    catalog.members.get(&node).is_none_or(|member| {
        let mut others = catalog.members.iter().filter(|(other, _)| **other != node);
        member.standing == Standing::Leaving
            && others.any(|(_, other)| other.address == member.address)
    })
}
