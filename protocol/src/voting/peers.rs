//! What the other members have said of their progress, and how that compares with this node's.
//!
//! Any of it may be false. Whoever acts on it wants more members to agree than may be lying.

use std::collections::BTreeMap;

use super::batch::{Position, Settled, Status};
use super::ledger::Ledger;
use crate::ids::NodeId;

#[derive(Default)]
struct Peer {
    latest: Status,
    /// A status from a round that this node has yet to reach. It is not replaced by later ones, or
    /// a node that trails by a little would never confirm any.
    awaited: Option<Status>,
    /// The most that it has said was settled, at positions that this node has passed too.
    settled: Settled,
    /// The latest of those positions' rounds.
    confirmed_round: u64,
    /// The last round at which the two orders were seen to be the same.
    agreed: u64,
    /// A round at which they differ.
    contradicted: Option<u64>,
}

#[derive(Default)]
pub struct Peers(BTreeMap<NodeId, Peer>);

impl Peers {
    /// A status that was relayed may be old. One that came straight from its member is news even
    /// if it goes back, since that member may have rolled back.
    pub fn note(&mut self, member: NodeId, status: Status, is_direct: bool, ledger: &Ledger) {
        let peer = self.0.entry(member).or_default();
        if is_direct || status.position.round >= peer.latest.position.round {
            peer.latest = status.clone();
            if status.position.round <= ledger.round() && ledger.has_state() {
                peer.awaited = None;
                peer.confirm((status.position, status.settled), ledger);
            } else {
                peer.awaited.get_or_insert(status);
            }
        }
    }

    /// Takes in where a member was at an earlier round.
    pub fn note_echo(&mut self, member: NodeId, echo: (Position, Settled), ledger: &Ledger) {
        if echo.0.round <= ledger.round() && ledger.has_state() {
            self.0.entry(member).or_default().confirm(echo, ledger);
        }
    }

    /// Follows any progress of the ledger.
    pub fn confirm(&mut self, ledger: &Ledger) {
        for peer in self.0.values_mut() {
            let is_reached = |status: &mut Status| status.position.round <= ledger.round();
            while let Some(status) = peer.awaited.take_if(is_reached) {
                let is_latest = status.position == peer.latest.position;
                peer.confirm((status.position, status.settled), ledger);
                peer.awaited = (!is_latest).then(|| peer.latest.clone());
            }
        }
    }

    /// Forgets the comparisons with a state that has been replaced.
    pub fn reset(&mut self) {
        for peer in self.0.values_mut() {
            let latest = peer.latest.clone();
            *peer = Peer {
                awaited: Some(latest.clone()),
                latest,
                ..Peer::default()
            };
        }
    }

    pub fn forget(&mut self, member: NodeId) {
        self.0.remove(&member);
    }

    pub fn latest(&self, member: NodeId) -> Option<&Status> {
        Some(&self.0.get(&member)?.latest)
    }

    pub fn round(&self, member: NodeId) -> u64 {
        self.latest(member)
            .map_or(0, |latest| latest.position.round)
    }

    pub fn tolerance(&self, member: NodeId) -> usize {
        self.latest(member).map_or(0, |latest| latest.tolerance)
    }

    /// The last round that both this node and the member have committed.
    pub fn confirmed_round(&self, member: NodeId) -> u64 {
        let peer = self.0.get(&member);
        peer.map_or(0, |peer| peer.confirmed_round)
    }

    /// How much of `author`'s chain was decided, says `member`, by a round that this node has too.
    pub fn settled(&self, member: NodeId, author: NodeId) -> u64 {
        let peer = self.0.get(&member);
        let settled = peer.and_then(|peer| peer.settled.get(&author));
        settled.copied().unwrap_or(0)
    }

    pub fn contradiction(&self, member: NodeId) -> Option<u64> {
        self.0.get(&member)?.contradicted
    }

    pub fn agrees_at(&self, member: NodeId, round: u64) -> bool {
        let peer = self.0.get(&member);
        peer.is_some_and(|peer| peer.contradicted.is_none() && peer.agreed >= round)
    }
}

impl Peer {
    fn confirm(&mut self, (position, settled): (Position, Settled), ledger: &Ledger) {
        self.compare(position, ledger);
        if self.contradicted.is_some() {
            return;
        }
        self.confirmed_round = self.confirmed_round.max(position.round);
        let catalog = ledger.catalog();
        for (author, through) in settled {
            if catalog.members.contains_key(&author) || catalog.former.contains_key(&author) {
                let known = self.settled.entry(author).or_default();
                *known = through.max(*known);
            }
        }
    }

    fn compare(&mut self, theirs: Position, ledger: &Ledger) {
        match ledger.position_at(theirs.round) {
            Some(ours) if ours == theirs => {
                self.agreed = theirs.round;
                self.contradicted = None;
            }
            Some(_) => self.contradicted = Some(theirs.round),
            None => {}
        }
    }
}

/// The greatest value that at least `count` of `values` reach.
pub fn reached_by(count: usize, values: impl IntoIterator<Item = u64>) -> u64 {
    let mut values: Vec<u64> = values.into_iter().collect();
    values.sort_unstable();
    let rank = count.saturating_sub(1);
    values.into_iter().nth_back(rank).unwrap_or(0)
}
