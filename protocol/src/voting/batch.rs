//! What members vote on, and what their events in the gossip log say.

use std::collections::BTreeMap;
use std::sync::Arc;

use quorate_engine::{Error, Result};
use serde::{Deserialize, Serialize};

use super::submission::{Authorized, Submission};
use crate::catalog::{Eviction, Proposal};
use crate::codec::encode;
use crate::gossip::{Conviction, EventId, Realm};
use crate::identity::{Principal, Root};
use crate::ids::{Digest, NodeId, Time};

/// The limit on every entry but a submission. An honest batch must always fit into an event.
const SMALL_ENTRY_BYTES: usize = 1 << 20;

/// The name under which a cluster's voting events are signed.
pub fn realm(cluster: Digest) -> Realm {
    Realm::new(&cluster, "voting")
}

/// Something that needs a place in the commit order. Having a second place has no effect.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Entry {
    Submission(Submission),
    Catalog(Box<Proposal>),
    /// Removes the culprit.
    Conviction(Box<Conviction>),
    /// Changes nothing. A read that waits for it comes after all that had committed before.
    Barrier(Digest),
}

/// An entry that has passed every check that needs no state.
#[derive(Clone, Debug)]
pub(super) enum Checked {
    Submission(Arc<Authorized>),
    Catalog(Arc<Proposal>, Arc<Principal>),
    Conviction(Arc<Conviction>),
    Barrier(Digest),
}

impl Entry {
    pub(super) fn check(&self, root: &Root) -> Result<Checked> {
        if !matches!(self, Self::Submission(_)) && self.bytes() > SMALL_ENTRY_BYTES {
            return Err(Error::too_large("proposal", self.bytes(), "1 MiB"));
        }
        Ok(match self {
            Self::Submission(submission) => {
                Checked::Submission(Arc::new(submission.authorize(root)?))
            }
            Self::Catalog(proposal) => {
                Checked::Catalog(Arc::from(proposal.clone()), proposal.verify(root)?)
            }
            Self::Conviction(conviction) => Checked::Conviction(Arc::from(conviction.clone())),
            Self::Barrier(digest) => Checked::Barrier(*digest),
        })
    }

    pub(super) fn bytes(&self) -> usize {
        match self {
            Self::Submission(submission) => submission.bytes(),
            other => encode(other).len(),
        }
    }
}

impl Checked {
    /// Whether its author's certificate had expired by `time`.
    pub fn had_expired(&self, time: Time) -> bool {
        match self {
            Self::Submission(submission) => submission.author.not_after < time,
            Self::Catalog(_, author) => author.not_after < time,
            Self::Conviction(_) | Self::Barrier(_) => false,
        }
    }

    pub fn id(&self) -> Digest {
        match self {
            Self::Submission(submission) => submission.id.digest,
            Self::Catalog(proposal, _) => proposal.id(),
            Self::Conviction(conviction) => Digest::of(&encode(conviction)),
            // Hashed again, so that nobody can pass a barrier off as another entry.
            Self::Barrier(digest) => Digest::of_parts("voting barrier", &[&digest.0]),
        }
    }
}

/// One round commits one batch.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Batch {
    /// The only round that it can win, in the connected style. An epidemic batch stands until it
    /// wins, or a later one of its author does.
    pub round: Option<u64>,
    pub entries: Vec<Entry>,
}

/// Tells whether a batch is decided, even to a node that has never seen it. Its order breaks ties.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct BatchId {
    pub round: Option<u64>,
    /// The event that proposed it.
    pub event: EventId,
}

/// What a round did.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Winner {
    Batch(BatchId),
    /// Decreed by the root authority.
    Eviction(Box<Eviction>),
}

/// How far a node has committed.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Position {
    pub round: u64,
    /// A hash of every winner so far, which fixes the whole state.
    pub order: Digest,
}

impl Position {
    #[must_use]
    pub fn then(self, winner: &Winner) -> Self {
        Self {
            round: self.round.saturating_add(1),
            order: Digest::of_parts("voting order", &[&self.order.0, &encode(winner)]),
        }
    }
}

/// A row of the time-table: how much of each chain a member holds and, at some position, has no
/// more use for, because every vote and batch there is decided.
pub type Settled = BTreeMap<NodeId, u64>;

/// What a member says of its own progress.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Status {
    pub position: Position,
    pub tolerance: usize,
    pub settled: Settled,
}

/// One event of the log. Its header is the receipt for everything that its author holds.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Payload {
    /// These continue the author's vote order.
    pub votes: Vec<BatchId>,
    /// Proposing an epidemic batch is also a vote for it, after `votes`.
    pub batch: Option<Batch>,
    pub status: Status,
}
