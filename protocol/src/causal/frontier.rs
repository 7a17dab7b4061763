//! A few numbers that stand for any amount of history.
//!
//! Each node numbers what it stores, in a *feed*. A [`Frontier`] is the word of at least `2b + 1`
//! nodes that they had all of a context by some position of their own feeds. Whoever has copied
//! `b + 1` of those feeds that far has copied an honest one, and so has the context too. And every
//! honest node gets there, since `b + 1` of the witnesses are honest.

use std::collections::BTreeMap;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::quorums::Quorum;
use crate::catalog::{Catalog, KeyspaceEntry};
use crate::codec::encode;
use crate::identity::{Credential, Signature};
use crate::ids::{Epoch, NodeId};

const DOMAIN: &str = "causal witness";

/// A place in one node's feed.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Position(pub u64);

/// How far a feed goes, or has been copied. A later feed of the same node sorts higher.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Watermark {
    /// When the feed's node got the keyspace. A node that loses it and gets it back starts a new feed.
    pub joined: Epoch,
    /// The last position that is included.
    pub position: Position,
}

/// One node's part of a frontier.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Witness {
    /// The end of the node's feed at a moment when it had all of the context.
    pub position: Position,
    /// Present if writers are untrusted, so that none can invent a frontier that no node reaches.
    pub signature: Option<Signature>,
}

/// Stands for a context: the word of `2b + 1` nodes or more that their feeds include it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Frontier {
    /// The epoch of the keyspace's last change when the witnesses spoke.
    pub epoch: Epoch,
    /// By the node that spoke.
    pub witnesses: BTreeMap<NodeId, Witness>,
}

/// What one node has: its own feed, and its copies of the others'.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Coverage {
    /// The node holds every frontier from before this epoch, even if its witnesses have left.
    pub settled: Epoch,
    /// How far it has each node's feed.
    pub feeds: BTreeMap<NodeId, Watermark>,
}

impl Witness {
    pub(super) fn new(entry: &KeyspaceEntry, node: &Credential, position: Position) -> Self {
        let signed = entry.policy.untrusted_writers();
        let signature = signed.then(|| node.sign(DOMAIN, &statement(entry, position)));
        Self {
            position,
            signature,
        }
    }

    /// Whether `node` could have given this: it is signed if, and only if, the policy says so.
    pub(super) fn is_from(&self, node: NodeId, catalog: &Catalog, entry: &KeyspaceEntry) -> bool {
        if !entry.policy.untrusted_writers() {
            return self.signature.is_none();
        }
        let signer = catalog.member_or_former(node);
        signer
            .zip(self.signature)
            .is_some_and(|(signer, signature)| {
                let statement = statement(entry, self.position);
                signer.key.verify(DOMAIN, &statement, &signature)
            })
    }
}

fn statement(entry: &KeyspaceEntry, position: Position) -> Bytes {
    encode(&(entry.id, entry.changed, position))
}

impl Frontier {
    /// Whether every honest node will come to hold this, whoever made it.
    pub(super) fn is_reachable(&self, catalog: &Catalog, entry: &KeyspaceEntry) -> bool {
        let genuine = |(&node, witness): (_, &Witness)| witness.is_from(node, catalog, entry);
        self.epoch < entry.changed
            || self.epoch == entry.changed
                && Quorum::witnesses(entry).reached(|node| self.witnesses.contains_key(&node))
                && self.witnesses.iter().all(genuine)
    }

    /// Whether a node that holds this frontier also holds `other`.
    pub(super) fn implies(&self, other: &Self) -> bool {
        let reaches = |(node, own): (_, &Witness)| {
            let theirs = other.witnesses.get(node);
            theirs.is_some_and(|theirs| own.position >= theirs.position)
        };
        self.epoch == other.epoch && self.witnesses.iter().all(reaches)
    }

    /// Raises this frontier to imply `other` as well. Returns false, and changes nothing, unless the
    /// two have the same epoch and witnesses.
    pub(super) fn raise_to(&mut self, other: &Self) -> bool {
        if self.epoch != other.epoch || !self.witnesses.keys().eq(other.witnesses.keys()) {
            return false;
        }
        let before = cfg!(debug_assertions).then(|| self.clone());
        for (own, theirs) in self.witnesses.values_mut().zip(other.witnesses.values()) {
            if theirs.position > own.position {
                *own = *theirs;
            }
        }
        debug_assert!(
            before.is_none_or(|before| self.implies(&before)) && self.implies(other),
            "a frontier only rises"
        );
        true
    }
}

impl Coverage {
    /// Whether `node`, if this is truly its coverage, has all that `frontier` stands for.
    pub(super) fn holds(&self, node: NodeId, frontier: &Frontier, faulty: usize) -> bool {
        let reaches = |witness: NodeId| {
            let both = self
                .feeds
                .get(&witness)
                .zip(frontier.witnesses.get(&witness));
            both.is_some_and(|(watermark, witness)| {
                watermark.joined <= frontier.epoch && watermark.position >= witness.position
            })
        };
        let witnesses = frontier.witnesses.keys();
        frontier.epoch < self.settled
            || reaches(node)
            || witnesses.filter(|&&witness| reaches(witness)).count() > faulty
    }
}

#[cfg(test)]
pub(super) mod tests {
    use super::*;

    pub(in crate::causal) fn frontier(positions: &[(u32, u64)]) -> Frontier {
        let witness = |&(node, position)| {
            let (position, signature) = (Position(position), None);
            let witness = Witness {
                position,
                signature,
            };
            (NodeId(node), witness)
        };
        Frontier {
            epoch: Epoch(5),
            witnesses: positions.iter().map(witness).collect(),
        }
    }

    fn coverage(joined: u64, positions: &[(u32, u64)]) -> Coverage {
        let watermark = |&(node, position)| {
            let (joined, position) = (Epoch(joined), Position(position));
            (NodeId(node), Watermark { joined, position })
        };
        Coverage {
            settled: Epoch(5),
            feeds: positions.iter().map(watermark).collect(),
        }
    }

    #[test]
    fn a_frontier_is_held_through_more_witnesses_than_may_lie() {
        let frontier = frontier(&[(1, 10), (2, 20), (3, u64::MAX)]);
        let holds = |node, coverage: Coverage| coverage.holds(NodeId(node), &frontier, 1);
        assert!(holds(4, coverage(1, &[(1, 10), (2, 20)])));
        assert!(!holds(4, coverage(1, &[(1, 10), (2, 19), (4, 99)])));
        assert!(holds(1, coverage(1, &[(1, 10)])), "a node believes itself");
        assert!(
            !holds(1, coverage(6, &[(1, 10), (2, 20)])),
            "those feeds began after the witnesses spoke"
        );
        let mut settled = coverage(6, &[]);
        settled.settled = Epoch(6);
        assert!(holds(4, settled));
    }
}
