//! Collecting the parts of known versions, from as few nodes as will do.

use std::cmp::Reverse;
use std::time::Duration;

use bytes::Bytes;

use super::context::Context;
use super::judge::Finding;
use crate::ids::NodeId;
use crate::quorum::intent::Content;
use crate::quorum::message::{Ask, Fault, PAGE_BYTES, PAGE_ROWS, Want, transfer_time};
use crate::quorum::part::{Part, rebuild};
use crate::quorum::version::Version;

const PATIENCE: Duration = Duration::from_millis(500);

/// One version of one key, on its way to being a value.
pub struct Wanted {
    pub key: Bytes,
    pub version: Version,
    pub content: Content,
    /// The nodes that are likely to have it.
    pub holders: Vec<NodeId>,
    pub parts: Vec<(NodeId, Part)>,
    pub value: Option<Bytes>,
}

impl Wanted {
    pub fn new(key: Bytes, version: Version, content: Content, holders: Vec<NodeId>) -> Self {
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
    pub fn of(finding: &Finding) -> Option<Self> {
        let row = finding.latest.row()?;
        let wanted = Self::new(
            finding.key.clone(),
            row.version,
            row.content?,
            finding.holders.clone(),
        );
        let parts = finding.parts.clone();
        Some(Self { parts, ..wanted })
    }

    fn has_part_from(&self, node: NodeId) -> bool {
        self.parts.iter().any(|(from, _)| *from == node)
    }
}

impl Context<'_> {
    /// Rebuilds a value from the parts at hand, and reports the nodes that gave wrong ones.
    pub fn assemble(&self, wanted: &mut Wanted) {
        let mut culprits = Vec::new();
        wanted.value = rebuild(
            &self.entry.policy,
            &wanted.content,
            &wanted.parts,
            &mut culprits,
        );
        wanted
            .parts
            .retain(|(node, _)| wanted.value.is_none() && !culprits.contains(node));
        wanted.holders.retain(|node| !culprits.contains(node));
        for node in culprits {
            self.link().set_suspect(node, true);
            self.accuse(node, Fault::WrongPiece, Some(wanted.key.clone()));
        }
    }

    /// Gives a value to each of `wanted` that the nodes in reach can rebuild.
    pub async fn fetch(&self, wanted: &mut [Wanted]) {
        wanted.iter_mut().for_each(|wanted| self.assemble(wanted));
        let (mut group, mut size_bytes) = (Vec::new(), 0);
        for wanted in wanted {
            if wanted.value.is_none() {
                size_bytes += wanted.key.len() + wanted.content.len as usize;
                group.push(wanted);
            }
            if size_bytes >= PAGE_BYTES || group.len() == PAGE_ROWS {
                self.fetch_group(std::mem::take(&mut group)).await;
                size_bytes = 0;
            }
        }
        if !group.is_empty() {
            self.fetch_group(group).await;
        }
    }

    /// First the pieces that are lacking, then one node's whole values, then all that there is.
    async fn fetch_group(&self, mut group: Vec<&mut Wanted>) {
        let needed = self.entry.policy.pieces_needed();
        let mut nodes = self.link().by_preference(&self.quorums().members());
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
            self.fetch_from(&givers, Want::Piece, &mut group).await;
        } else if holders > 0 {
            self.fetch_from(&nodes[..1], Want::Most, &mut group).await;
        }
        self.fetch_from(&nodes, Want::Most, &mut group).await;
    }

    /// Removes from `group` those that now have a value.
    async fn fetch_from(&self, nodes: &[NodeId], want: Want, group: &mut Vec<&mut Wanted>) {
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
        let mut round = self.round::<Vec<Option<Part>>>();
        round.ask_all(
            nodes.iter().copied(),
            &self.request(Ask::Fetch { items, want }),
        );
        round.wait_at_least(PATIENCE + transfer_time(size_bytes));
        while group.iter().any(|wanted| wanted.value.is_none())
            && let Some((node, parts)) = round.next().await
        {
            for (wanted, part) in group.iter_mut().zip(parts) {
                if let (None, Some(part)) = (&wanted.value, part) {
                    wanted.parts.push((node, part));
                    self.assemble(wanted);
                }
            }
        }
        group.retain(|wanted| wanted.value.is_none());
    }
}
