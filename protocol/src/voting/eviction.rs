//! The notices with which the root authority ends a blocked round.
//!
//! Every surviving voter first freezes, and says how far it has committed. The root then decrees
//! the rounds that the most advanced survivor has, followed by one that evicts. No survivor decides
//! anything in between, so all keep what any had committed, whatever votes arrive late.

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};

use super::batch::{BatchId, Position, Winner};
use crate::codec::encode;
use crate::identity::{Authority, Root, Signature};
use crate::ids::NodeId;

const DOMAIN: &str = "voting eviction";

/// One run of an eviction. A later one overrides an earlier one that was left unfinished.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Attempt {
    /// The root's clock, or one more than an attempt that it overrides.
    pub number: u64,
    /// Breaks ties.
    pub nonce: u64,
}

/// What a notice tells a survivor to do.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Directive {
    /// Decide no more rounds, and report the latest.
    Freeze,
    /// Fetch the batches of these rounds, which so far rest on one survivor's word.
    Draft(RoundRange),
    /// The attempt has failed, and will decree nothing.
    Release,
    /// Commit these rounds. The last winner is the eviction.
    Decree(RoundRange),
}

impl Directive {
    /// Whether it ends its attempt.
    pub(super) fn is_final(&self) -> bool {
        matches!(self, Self::Release | Self::Decree(_))
    }
}

/// Consecutive rounds of the commit order.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct RoundRange {
    /// The position before the first.
    pub base: Position,
    /// One for each round.
    pub winners: Vec<Winner>,
}

impl RoundRange {
    /// The base, and the position after each winner.
    pub(super) fn positions(&self) -> impl Iterator<Item = Position> {
        let later = self.winners.iter().scan(self.base, |position, winner| {
            *position = position.then(winner);
            Some(*position)
        });
        [self.base].into_iter().chain(later)
    }

    /// The batches after `position`, each with its round. `None` if `position` is not on the
    /// segment.
    pub(super) fn batches_after(&self, position: Position) -> Option<Vec<(u64, BatchId)>> {
        let index = self.positions().position(|passed| passed == position)?;
        let rounds = (position.round + 1..).zip(&self.winners[index..]);
        let batches = rounds.filter_map(|(round, winner)| match winner {
            Winner::Batch(batch) => Some((round, *batch)),
            Winner::Eviction(_) => None,
        });
        Some(batches.collect())
    }

    pub(super) fn last_round(&self) -> u64 {
        self.base.round.saturating_add(self.winners.len() as u64)
    }
}

/// A directive that the root authority has signed.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Notice {
    /// The run that it belongs to.
    pub attempt: Attempt,
    /// The members to evict.
    pub members: BTreeSet<NodeId>,
    /// What the survivors are to do.
    pub directive: Directive,
    signature: Signature,
}

impl Notice {
    /// Nodes obey it only if `root` is the root authority itself, and no delegate.
    pub fn sign(
        root: &Authority,
        attempt: Attempt,
        members: BTreeSet<NodeId>,
        directive: Directive,
    ) -> Self {
        let signature = root.sign(DOMAIN, &encode(&(attempt, &members, &directive)));
        Self {
            attempt,
            members,
            directive,
            signature,
        }
    }

    pub(super) fn verify(&self, root: &Root) -> bool {
        let signed = encode(&(self.attempt, &self.members, &self.directive));
        root.key().verify(DOMAIN, &signed, &self.signature)
    }
}
