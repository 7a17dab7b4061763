//! What clients ask of the nodes that hold shares.

use serde::{Deserialize, Serialize};

use super::{Half, Share};
use crate::catalog::{Catalog, KeyspaceEntry};
use crate::codec::encode;
use crate::ids::{Digest, KeyEpoch, KeyspaceId, NodeId};

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Request {
    /// Asks for the node's share of the current key. Answered by a [`Held`](super::Held).
    Fetch {
        keyspace: KeyspaceId,
        half: Half,
        seating: Digest,
    },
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

/// The hash of who holds which seat.
///
/// A node gives its share only to a client that agrees with it on this. So whoever misleads a
/// client about the holders cannot have it make shares for them, short of holding a threshold.
pub fn seating(catalog: &Catalog, entry: &KeyspaceEntry) -> Digest {
    let seat = |node| {
        let member = catalog.members.get(&node).or(catalog.former.get(&node));
        (
            node,
            entry.keys.seat_of(node),
            member.map(|member| member.key),
        )
    };
    let seats: Vec<_> = entry.keys.holders().map(seat).collect();
    Digest::of_parts("seating", &[&encode(&seats)])
}

/// A node's name, for messages.
pub(super) fn name_of(catalog: &Catalog, node: NodeId) -> String {
    let member = catalog.members.get(&node).or(catalog.former.get(&node));
    member.map_or_else(|| format!("member {node}"), |member| member.name.clone())
}

/// The holders that can be asked.
pub(super) fn live_holders(catalog: &Catalog, entry: &KeyspaceEntry) -> Vec<NodeId> {
    let holders = entry.keys.holders();
    holders
        .filter(|node| catalog.members.contains_key(node))
        .collect()
}
