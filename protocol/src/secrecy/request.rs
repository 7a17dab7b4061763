//! What clients ask of the nodes that hold shares.

use quorate_engine::Result;
use serde::{Deserialize, Serialize};

use super::{Half, Share};
use crate::catalog::{Catalog, KeyspaceEntry};
use crate::ids::{KeyEpoch, KeyspaceId, NodeId};
use crate::runtime::Link;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Request {
    /// Asks for the node's share of the current key. Answered by a [`Held`](super::Held).
    Fetch { keyspace: KeyspaceId, half: Half },
    /// Hands the node its share of the current or the proposed key. Answered by `()`.
    Give {
        keyspace: KeyspaceId,
        epoch: KeyEpoch,
        half: Half,
        share: Share,
    },
    /// Answered by a `bool`: whether the node holds its shares of the current key. Before it
    /// answers, it erases those of older keys.
    Check { keyspace: KeyspaceId },
    /// Says that another node answered with a share that is not genuine. Answered by `()`.
    Complain { keyspace: KeyspaceId, node: NodeId },
}

/// Checks that an administrator stands behind the keyspace, and behind the keys of the nodes that
/// the link would send shares to.
pub(super) fn check_charter(link: &Link, entry: &KeyspaceEntry) -> Result<()> {
    link.catalog().check_charter(entry, &link.credential().root)
}

/// The holders that can be asked.
pub(super) fn live_holders(catalog: &Catalog, entry: &KeyspaceEntry) -> Vec<NodeId> {
    let holders = entry.keys.holders();
    holders
        .filter(|node| catalog.members.contains_key(node))
        .collect()
}
