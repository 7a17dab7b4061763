//! The root authority's way to end a blocked round: its notices, and a node's record of them.
//!
//! Every surviving voter first freezes, and says how far it has committed. The root then decrees
//! the rounds that the most advanced of them has, followed by one that evicts. No survivor decides
//! anything in between, so all keep what any had committed, whatever votes arrive late.

use std::collections::{BTreeMap, BTreeSet};

use quorate_engine::Result;
use serde::{Deserialize, Serialize};

use super::batch::{BatchId, Position, Winner};
use super::tables::{EVICTIONS_KEY, RECORDS};
use crate::codec::encode;
use crate::identity::{Authority, Root, Signature};
use crate::ids::NodeId;
use crate::runtime::Storage;

const DOMAIN: &str = "voting eviction";

/// One run of an eviction. A later one overrides an earlier one that was left unfinished.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Attempt {
    pub number: u64,
    pub nonce: u64,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Order {
    Freeze,
    /// Asks a frozen node to fetch the batches of rounds that too few survivors vouch for.
    Draft(Stretch),
    /// The attempt has failed, and will decree nothing.
    Release,
    /// The last winner is the eviction.
    Decree(Stretch),
}

impl Order {
    pub fn is_final(&self) -> bool {
        matches!(self, Self::Release | Self::Decree(_))
    }
}

/// Some consecutive rounds.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Stretch {
    pub base: Position,
    pub winners: Vec<Winner>,
}

impl Stretch {
    /// The base, and the position after each winner.
    pub fn positions(&self) -> impl Iterator<Item = Position> {
        let later = self.winners.iter().scan(self.base, |position, winner| {
            *position = position.then(winner);
            Some(*position)
        });
        [self.base].into_iter().chain(later)
    }

    /// The batches after `position`, each with its round. `None` if this does not pass through it.
    pub fn batches_after(&self, position: Position) -> Option<Vec<(u64, BatchId)>> {
        let index = self.positions().position(|passed| passed == position)?;
        let rounds = (position.round + 1..).zip(&self.winners[index..]);
        let batches = rounds.filter_map(|(round, winner)| match winner {
            Winner::Batch(batch) => Some((round, *batch)),
            Winner::Eviction(_) => None,
        });
        Some(batches.collect())
    }

    pub fn last_round(&self) -> u64 {
        self.base.round.saturating_add(self.winners.len() as u64)
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Notice {
    pub attempt: Attempt,
    pub members: BTreeSet<NodeId>,
    pub order: Order,
    signature: Signature,
}

impl Notice {
    pub fn sign(
        root: &Authority,
        attempt: Attempt,
        members: BTreeSet<NodeId>,
        order: Order,
    ) -> Self {
        let signature = root.sign(DOMAIN, &encode(&(attempt, &members, &order)));
        Self {
            attempt,
            members,
            order,
            signature,
        }
    }

    pub fn verify(&self, root: &Root) -> bool {
        let signed = encode(&(self.attempt, &self.members, &self.order));
        root.key().verify(DOMAIN, &signed, &self.signature)
    }
}

/// A node's reply to a notice.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Standstill {
    /// Its latest rounds, and the voters of the next.
    Frozen(Stretch, BTreeSet<NodeId>),
    /// This notice overrides the one that it was given.
    Overridden(Box<Notice>),
    /// It holds every batch that it would need for the draft.
    Ready,
    Noted,
}

/// What an eviction leaves a node free to do in its next round.
pub enum Mandate<'a> {
    /// Decide it as usual.
    Free,
    Frozen,
    Commit(&'a Winner),
}

/// The latest notice of each attempt since the last decree.
pub struct Evictions {
    notices: BTreeMap<Attempt, Notice>,
    /// The positions along the governing notice, if it is a decree.
    decreed: Vec<Position>,
}

impl Evictions {
    pub fn open(storage: &Storage) -> Result<Self> {
        let mut evictions = Self {
            notices: storage.load(RECORDS, EVICTIONS_KEY)?.unwrap_or_default(),
            decreed: Vec::new(),
        };
        evictions.index();
        Ok(evictions)
    }

    /// Takes in a notice that has been verified. A replay changes nothing.
    pub fn record(&mut self, storage: &mut Storage, notice: Notice) {
        let attempt = notice.attempt;
        let is_news = match self.notices.get(&attempt) {
            Some(known) => !known.order.is_final() && notice.order != Order::Freeze,
            None => {
                notice.order.is_final()
                    || self.governing().is_none_or(|other| other.attempt < attempt)
            }
        };
        if is_news {
            self.notices.insert(attempt, notice);
            let mut notices = self.notices.values().rev();
            if let Some(decree) = notices.find(|notice| matches!(notice.order, Order::Decree(_))) {
                self.notices = self.notices.split_off(&{ decree.attempt });
            }
            storage.save(RECORDS, EVICTIONS_KEY, &self.notices);
            self.index();
        }
    }

    /// The latest attempt that has not been called off.
    pub fn governing(&self) -> Option<&Notice> {
        let mut notices = self.notices.values().rev();
        notices.find(|notice| notice.order != Order::Release)
    }

    /// The governing notice, unless a node at `round` has done all that it asks.
    pub fn unfinished(&self, round: u64) -> Option<&Notice> {
        self.governing().filter(|notice| match &notice.order {
            Order::Decree(stretch) => round < stretch.last_round(),
            _ => true,
        })
    }

    pub fn frozen_for(&self) -> Option<Attempt> {
        let notice = self.governing()?;
        (!notice.order.is_final()).then_some(notice.attempt)
    }

    /// The notices that end a freeze for `attempt`.
    pub fn endings(&self, attempt: Attempt) -> impl Iterator<Item = &Notice> {
        let notices = self.notices.range(attempt..).map(|(_, notice)| notice);
        notices.filter(|notice| notice.order.is_final())
    }

    /// The batches that a draft or a decree would have a node at `position` commit.
    pub fn batches_ahead(&self, position: Position) -> Option<Vec<(u64, BatchId)>> {
        match &self.unfinished(position.round)?.order {
            Order::Draft(stretch) | Order::Decree(stretch) => stretch.batches_after(position),
            Order::Freeze | Order::Release => None,
        }
    }

    pub fn mandate(&self, position: Position) -> Mandate<'_> {
        let Some(notice) = self.unfinished(position.round) else {
            return Mandate::Free;
        };
        let Order::Decree(stretch) = &notice.order else {
            return Mandate::Frozen;
        };
        match position.round.checked_sub(stretch.base.round) {
            None => Mandate::Free,
            Some(index) if self.decreed[index as usize] == position => {
                Mandate::Commit(&stretch.winners[index as usize])
            }
            Some(_) => Mandate::Frozen,
        }
    }

    fn index(&mut self) {
        self.decreed = match self.governing().map(|notice| &notice.order) {
            Some(Order::Decree(stretch)) => stretch.positions().collect(),
            _ => Vec::new(),
        };
    }
}
