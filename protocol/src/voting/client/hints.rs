//! What a client remembers between calls: whom to ask, and how far the cluster has come.

use std::time::Duration;

use parking_lot::Mutex;

use crate::catalog::Catalog;
use crate::ids::NodeId;

/// After so many conflicts in a row, the relay is suspected of serving false or old reads.
const SUSPICIOUS_CONFLICTS: u32 = 4;
/// How long a round that a node claimed counts as recent.
const CLAIM_LIFETIME: Duration = Duration::from_secs(2);

#[derive(Default)]
pub(super) struct Hints(Mutex<State>);

#[derive(Default)]
struct State {
    /// The node to ask first.
    relay: Option<NodeId>,
    /// How many transactions in a row have met a conflict.
    conflicts: u32,
    /// The latest round of an answer that was believed.
    believed_round: u64,
    /// The round that some node last claimed, and the uptime then.
    claimed_round: Option<(u64, Duration)>,
}

impl Hints {
    pub(super) fn relay(&self) -> Option<NodeId> {
        self.0.lock().relay
    }

    pub(super) fn believed_round(&self) -> u64 {
        self.0.lock().believed_round
    }

    /// About the cluster's present round, if a node has lately claimed one.
    pub(super) fn recent_round(&self, uptime: Duration) -> Option<u64> {
        let state = self.0.lock();
        let (round, claimed_at) = state.claimed_round?;
        (uptime < claimed_at + CLAIM_LIFETIME).then_some(round.max(state.believed_round))
    }

    /// Takes in an answer that is attested, and the relay that it suggests.
    pub(super) fn note_believed(&self, round: u64, relay: Option<NodeId>, uptime: Duration) {
        let mut state = self.0.lock();
        state.claimed_round = Some((round, uptime));
        state.believed_round = state.believed_round.max(round);
        if state.conflicts < SUSPICIOUS_CONFLICTS {
            state.relay = relay;
        }
    }

    /// Takes in an answer that rests on `node`'s word alone.
    pub(super) fn note_claimed(&self, round: u64, node: NodeId, uptime: Duration) {
        let mut state = self.0.lock();
        state.claimed_round = Some((round, uptime));
        state.relay.get_or_insert(node);
    }

    pub(super) fn avoid(&self, node: NodeId) {
        self.0.lock().relay.take_if(|relay| *relay == node);
    }

    /// A node that serves false or old reads makes every transaction abort, so a run of conflicts
    /// sends the next ones elsewhere.
    pub(super) fn note_verdict(&self, catalog: &Catalog, is_conflict: bool) {
        let mut state = self.0.lock();
        state.conflicts = if is_conflict {
            state.conflicts.wrapping_add(1)
        } else {
            0
        };
        if is_conflict && state.conflicts.is_multiple_of(SUSPICIOUS_CONFLICTS) {
            state.relay = member_after(catalog, state.relay);
        }
    }
}

/// The next member in order of id, wrapping round.
pub(super) fn member_after(catalog: &Catalog, node: Option<NodeId>) -> Option<NodeId> {
    let members = catalog.members.keys().copied();
    (members.clone().find(|&id| Some(id) > node)).or(members.min())
}
