//! The stability watermark: how much of this node's feed is on `2b + 1` nodes.
//!
//! With untrusted writers, a node keeps a key's older versions until a newer one is stable, so that
//! a reader finds some version that `b + 1` nodes list.

use std::collections::BTreeMap;

use crate::causal::frontier::Position;
use crate::ids::NodeId;
use crate::policy::CheckedPolicy;

/// The watermark where the policy lets a version supersede older ones at once.
pub(super) const ALWAYS_STABLE: Position = Position(u64::MAX);

/// How far each peer says that it has copied this node's feed.
#[derive(Default)]
pub(super) struct Stability(BTreeMap<NodeId, Position>);

impl Stability {
    pub(super) fn acknowledge(&mut self, peer: NodeId, covered: Position) {
        let known = self.0.entry(peer).or_default();
        *known = covered.max(*known);
    }

    /// Keeps the acknowledgements only of the peers that pass `keep`.
    pub(super) fn retain(&mut self, keep: impl Fn(NodeId) -> bool) {
        self.0.retain(|&peer, _| keep(peer));
    }

    /// The position up to which a version supersedes older ones for good.
    pub(super) fn watermark(&self, policy: &CheckedPolicy, head: Position) -> Position {
        let peers_needed = 2 * policy.faulty();
        if peers_needed == 0 || !policy.untrusted_writers() {
            return ALWAYS_STABLE;
        }
        let mut covered: Vec<_> = self.0.values().copied().collect();
        covered.sort_unstable();
        let stable = covered.into_iter().nth_back(peers_needed - 1);
        stable.unwrap_or_default().min(head)
    }
}
