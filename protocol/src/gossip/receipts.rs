//! Who has signed for how much of each chain.
//!
//! A receipt counts only if it names, by digest, an event of the chain held here. So a receipt for
//! one branch of a forked chain says nothing of the other.

use std::collections::BTreeMap;

use super::chain::EventChain;
use super::event::{EventId, Header, Heads};
use crate::ids::NodeId;

#[derive(Default)]
pub(super) struct Receipts {
    /// The time-table: the heads that each member last stated.
    rows: BTreeMap<NodeId, Heads>,
    /// By holder and author, the last event that the holder has signed for.
    matched: BTreeMap<(NodeId, NodeId), u64>,
}

impl Receipts {
    pub(super) fn get(&self, holder: NodeId, author: NodeId) -> u64 {
        self.matched.get(&(holder, author)).copied().unwrap_or(0)
    }

    /// Takes in the receipts that an event carries.
    pub(super) fn note_row(&mut self, header: &Header, chains: &BTreeMap<NodeId, EventChain>) {
        for (&author, head) in &header.heads {
            let held = chains.get(&author);
            if held.and_then(|chain| chain.digest_at(head.sequence)) == Some(head.digest) {
                let receipt = self.matched.entry((header.author, author)).or_default();
                *receipt = head.sequence.max(*receipt);
            }
        }
        self.rows.insert(header.author, header.heads.clone());
    }

    /// Matches a new event with the receipts that arrived before it.
    pub(super) fn note_event(&mut self, id: EventId) {
        for (&holder, row) in &self.rows {
            if row
                .get(&id.author)
                .is_some_and(|head| head.digest == id.digest)
            {
                self.matched.insert((holder, id.author), id.sequence);
            }
        }
    }

    pub(super) fn forget(&mut self, member: NodeId) {
        self.rows.remove(&member);
        self.matched
            .retain(|&(holder, author), _| holder != member && author != member);
    }
}
