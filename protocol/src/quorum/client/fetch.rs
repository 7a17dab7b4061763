//! Collecting the parts of known versions, from as few nodes as will do.

use std::cmp::Reverse;
use std::time::Duration;

use bytes::Bytes;

use super::attempt::Attempt;
use super::reconcile::KeyResult;
use crate::ids::NodeId;
use crate::quorum::intent::Content;
use crate::quorum::message::{Fault, Fetch, PAGE_BYTES, PAGE_ROWS, Want, transfer_time};
use crate::quorum::part::{Part, rebuild};
use crate::quorum::version::Version;

const FETCH_TIMEOUT: Duration = Duration::from_millis(500);

/// One version of one key, on its way to being a value.
pub(crate) struct Wanted {
    pub(crate) key: Bytes,
    pub(crate) version: Version,
    pub(crate) content: Content,
    /// The nodes that are likely to have it.
    holders: Vec<NodeId>,
    parts: Vec<(NodeId, Part)>,
    /// Ciphertext, in a secret keyspace. `None` until enough parts have come.
    pub(crate) value: Option<Bytes>,
}

impl Wanted {
    pub(crate) fn new(
        key: Bytes,
        version: Version,
        content: Content,
        holders: Vec<NodeId>,
    ) -> Self {
        Self {
            key,
            version,
            content,
            holders,
            parts: Vec::new(),
            value: None,
        }
    }

    /// `None` unless the key has a value.
    pub(crate) fn of(result: &KeyResult) -> Option<Self> {
        let row = result.latest.row()?;
        let wanted = Self::new(
            result.key.clone(),
            row.version,
            row.content?,
            result.holders.clone(),
        );
        let parts = result.parts.clone();
        Some(Self { parts, ..wanted })
    }

    fn has_part_from(&self, node: NodeId) -> bool {
        self.parts.iter().any(|(from, _)| *from == node)
    }
}

/// Rebuilds a value from the parts at hand, and reports the nodes that gave wrong ones.
pub(super) fn assemble(attempt: &Attempt<'_>, wanted: &mut Wanted) {
    let mut culprits = Vec::new();
    wanted.value = rebuild(
        &attempt.entry.policy,
        &wanted.content,
        &wanted.parts,
        &mut culprits,
    );
    wanted
        .parts
        .retain(|(node, _)| wanted.value.is_none() && !culprits.contains(node));
    wanted.holders.retain(|node| !culprits.contains(node));
    for node in culprits {
        attempt.link().set_suspect(node, true);
        attempt.accuse(node, Fault::WrongPiece, Some(wanted.key.clone()));
    }
}

/// Gives a value to each of `wanted` that the nodes in reach can rebuild.
pub(crate) async fn fetch(attempt: &Attempt<'_>, wanted: &mut [Wanted]) {
    wanted
        .iter_mut()
        .for_each(|wanted| assemble(attempt, wanted));
    let (mut group, mut size_bytes) = (Vec::new(), 0);
    for wanted in wanted {
        if wanted.value.is_none() {
            size_bytes += wanted.key.len() + wanted.content.len as usize;
            group.push(wanted);
        }
        if size_bytes >= PAGE_BYTES || group.len() == PAGE_ROWS {
            fetch_group(attempt, std::mem::take(&mut group)).await;
            size_bytes = 0;
        }
    }
    if !group.is_empty() {
        fetch_group(attempt, group).await;
    }
}

/// First the pieces that are lacking, then one node's whole values, then all that there is.
async fn fetch_group(attempt: &Attempt<'_>, mut group: Vec<&mut Wanted>) {
    let needed = attempt.entry.policy.pieces_needed();
    let mut nodes = attempt.link().by_preference(&attempt.quorums().members());
    let held_by = |node: &NodeId| {
        group
            .iter()
            .filter(|wanted| wanted.holders.contains(node))
            .count()
    };
    nodes.sort_by_cached_key(|node| Reverse(held_by(node)));
    let holders = nodes.iter().filter(|node| held_by(node) > 0).count();
    if holders >= needed {
        let mut givers = nodes[..needed].to_vec();
        givers.retain(|&node| group.iter().any(|wanted| !wanted.has_part_from(node)));
        fetch_from(attempt, &givers, Want::Piece, &mut group).await;
    } else if holders > 0 {
        fetch_from(attempt, &nodes[..1], Want::Most, &mut group).await;
    }
    fetch_from(attempt, &nodes, Want::Most, &mut group).await;
}

/// Removes from `group` those that now have a value.
async fn fetch_from(
    attempt: &Attempt<'_>,
    nodes: &[NodeId],
    want: Want,
    group: &mut Vec<&mut Wanted>,
) {
    if group.is_empty() {
        return;
    }
    let items = group
        .iter()
        .map(|wanted| (wanted.key.clone(), wanted.version))
        .collect();
    let size_bytes = group
        .iter()
        .map(|wanted| u64::from(wanted.content.len))
        .sum();
    let mut fanout = attempt.operation.fanout();
    fanout.send_all(
        nodes.iter().copied(),
        attempt.request(Fetch { items, want }),
    );
    fanout.wait_at_least(FETCH_TIMEOUT + transfer_time(size_bytes));
    while group.iter().any(|wanted| wanted.value.is_none())
        && let Some((node, parts)) = fanout.next().await
    {
        for (wanted, part) in group.iter_mut().zip(parts) {
            if let (None, Some(part)) = (&wanted.value, part) {
                wanted.parts.push((node, part));
                assemble(attempt, wanted);
            }
        }
    }
    group.retain(|wanted| wanted.value.is_none());
}
