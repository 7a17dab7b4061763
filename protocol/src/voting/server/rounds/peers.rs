//! What the other members have said of their progress, and how that compares with this node's.
//!
//! Any of it may be false. Whoever acts on it must find more members that agree than may be lying.

use std::collections::BTreeMap;
use std::time::Duration;

use crate::ids::NodeId;
use crate::voting::batch::{MemberProgress, Position, Settled};
use crate::voting::server::ledger::Ledger;

#[derive(Default)]
struct Progress {
    latest: MemberProgress,
    /// A status from a round that this node has yet to reach. It is not replaced by later ones, or
    /// a node that trails by a little would never confirm any.
    awaited: Option<MemberProgress>,
    /// The member's highest watermarks, among those at positions that this node has passed too.
    settled: Settled,
    /// The latest of those positions' rounds.
    confirmed_round: u64,
    /// The last round at which the two orders were seen to be the same.
    agreed: u64,
    /// A round at which they differ.
    contradicted: Option<u64>,
}

#[derive(Default)]
pub(crate) struct Peers {
    progress: BTreeMap<NodeId, Progress>,
    /// When each member last sent a message, or an event of its own arrived.
    heard_at: BTreeMap<NodeId, Duration>,
    last_sender: Option<NodeId>,
}

impl Peers {
    /// Records that a message came straight from `member`.
    pub(crate) fn note_sender(&mut self, member: NodeId, uptime: Duration) {
        self.last_sender = Some(member);
        self.note_alive(member, uptime);
    }

    pub(crate) fn note_alive(&mut self, member: NodeId, uptime: Duration) {
        self.heard_at.insert(member, uptime);
    }

    /// The uptime at the last sign of `member`, or zero.
    pub(crate) fn heard_at(&self, member: NodeId) -> Duration {
        self.heard_at.get(&member).copied().unwrap_or_default()
    }

    /// The member that sent the latest message, unless that has been cleared since.
    pub(crate) fn last_sender(&self) -> Option<NodeId> {
        self.last_sender
    }

    pub(crate) fn clear_last_sender(&mut self) {
        self.last_sender = None;
    }

    /// A status that was relayed may be old. One that came straight from its member is news even
    /// if it goes back, since that member may have rolled back.
    pub(crate) fn note(
        &mut self,
        member: NodeId,
        status: MemberProgress,
        is_direct: bool,
        ledger: &Ledger,
    ) {
        let peer = self.progress.entry(member).or_default();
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
    pub(crate) fn note_echo(&mut self, member: NodeId, echo: (Position, Settled), ledger: &Ledger) {
        if echo.0.round <= ledger.round() && ledger.has_state() {
            self.progress
                .entry(member)
                .or_default()
                .confirm(echo, ledger);
        }
    }

    /// Compares the awaited statuses that the ledger has reached.
    pub(crate) fn confirm(&mut self, ledger: &Ledger) {
        for peer in self.progress.values_mut() {
            let is_reached = |status: &mut MemberProgress| status.position.round <= ledger.round();
            while let Some(status) = peer.awaited.take_if(is_reached) {
                let is_latest = status.position == peer.latest.position;
                peer.confirm((status.position, status.settled), ledger);
                peer.awaited = (!is_latest).then(|| peer.latest.clone());
            }
        }
    }

    /// Forgets the comparisons with a state that has been replaced.
    pub(crate) fn reset(&mut self) {
        for peer in self.progress.values_mut() {
            let latest = peer.latest.clone();
            *peer = Progress {
                awaited: Some(latest.clone()),
                latest,
                ..Progress::default()
            };
        }
    }

    pub(crate) fn forget(&mut self, member: NodeId) {
        self.progress.remove(&member);
    }

    pub(crate) fn latest(&self, member: NodeId) -> Option<&MemberProgress> {
        Some(&self.progress.get(&member)?.latest)
    }

    pub(crate) fn round(&self, member: NodeId) -> u64 {
        self.latest(member)
            .map_or(0, |latest| latest.position.round)
    }

    pub(crate) fn tolerance(&self, member: NodeId) -> usize {
        self.latest(member).map_or(0, |latest| latest.tolerance)
    }

    /// The last round that both this node and the member have committed.
    pub(crate) fn confirmed_round(&self, member: NodeId) -> u64 {
        let peer = self.progress.get(&member);
        peer.map_or(0, |peer| peer.confirmed_round)
    }

    /// The watermark that `member` states for `author`'s chain, at a round that this node has too.
    pub(crate) fn settled(&self, member: NodeId, author: NodeId) -> u64 {
        let peer = self.progress.get(&member);
        let settled = peer.and_then(|peer| peer.settled.get(&author));
        settled.copied().unwrap_or(0)
    }

    /// A round at which the member's order differs from this node's.
    pub(crate) fn contradiction(&self, member: NodeId) -> Option<u64> {
        self.progress.get(&member)?.contradicted
    }

    pub(crate) fn agrees_at(&self, member: NodeId, round: u64) -> bool {
        let peer = self.progress.get(&member);
        peer.is_some_and(|peer| peer.contradicted.is_none() && peer.agreed >= round)
    }
}

impl Progress {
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
pub(crate) fn reached_by(count: usize, values: impl IntoIterator<Item = u64>) -> u64 {
    let mut values: Vec<u64> = values.into_iter().collect();
    values.sort_unstable();
    let rank = count.saturating_sub(1);
    values.into_iter().nth_back(rank).unwrap_or(0)
}
