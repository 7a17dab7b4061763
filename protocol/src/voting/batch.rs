//! What members vote on, and what their events in the gossip log say.

use std::collections::BTreeMap;
use std::sync::Arc;

use quorate_engine::{Error, Result};
use serde::{Deserialize, Serialize};

use super::submission::{Submission, VerifiedSubmission};
use crate::catalog::{Change, Eviction, FeatureLevel, Proposal, check_administrator};
use crate::codec::encode;
use crate::gossip::{Conviction, EventId, Realm};
use crate::identity::{Principal, Root};
use crate::ids::{Digest, NodeId, Time};

/// The limit on every entry but a submission. An honest batch must always fit into an event.
const MAX_SMALL_ENTRY_BYTES: usize = 1 << 20;

/// The name under which a cluster's voting events are signed.
pub fn realm(cluster: Digest) -> Realm {
    Realm::new(&cluster, "voting")
}

/// One item of a batch. An entry that commits twice takes effect once.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Entry {
    /// Transactions of one client.
    Submission(Submission),
    /// A change to the catalog.
    Catalog(Box<Proposal>),
    /// Removes the culprit.
    Conviction(Box<Conviction>),
    /// Changes nothing. A read that waits for its barrier sees every earlier commit.
    Barrier(Digest),
}

/// An entry that has passed every check that needs no state.
#[derive(Clone, Debug)]
pub(super) enum VerifiedEntry {
    Submission(Arc<VerifiedSubmission>),
    Catalog(Arc<Proposal>, Arc<Principal>),
    Conviction(Arc<Conviction>),
    Barrier(Digest),
}

impl Entry {
    pub(super) fn verify(&self, root: &Root) -> Result<VerifiedEntry> {
        if !matches!(self, Self::Submission(_)) && self.bytes() > MAX_SMALL_ENTRY_BYTES {
            return Err(Error::too_large("proposal", self.bytes(), "1 MiB"));
        }
        Ok(match self {
            Self::Submission(submission) => {
                VerifiedEntry::Submission(Arc::new(submission.authorize(root)?))
            }
            Self::Catalog(proposal) => {
                let author = proposal.verify(root)?;
                // Other changes may simply abort. Storing this one bars a node from older releases.
                if matches!(proposal.change, Change::Upgrade { .. }) {
                    check_administrator(&author)?;
                }
                VerifiedEntry::Catalog(Arc::from(proposal.clone()), author)
            }
            Self::Conviction(conviction) => {
                VerifiedEntry::Conviction(Arc::from(conviction.clone()))
            }
            Self::Barrier(digest) => VerifiedEntry::Barrier(*digest),
        })
    }

    /// The lowest feature level at which a release can decode it.
    pub(super) fn first_level(&self) -> FeatureLevel {
        match self {
            Self::Catalog(proposal) => proposal.change.first_level(),
            Self::Submission(_) | Self::Conviction(_) | Self::Barrier(_) => FeatureLevel::FIRST,
        }
    }

    pub(super) fn bytes(&self) -> usize {
        match self {
            Self::Submission(submission) => submission.bytes(),
            other => encode(other).len(),
        }
    }
}

impl VerifiedEntry {
    /// Whether its author's certificate had expired by `time`.
    pub(super) fn had_expired(&self, time: Time) -> bool {
        match self {
            Self::Submission(submission) => submission.author.not_after < time,
            Self::Catalog(_, author) => author.not_after < time,
            Self::Conviction(_) | Self::Barrier(_) => false,
        }
    }

    pub(super) fn id(&self) -> Digest {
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
    /// In the connected style, the only round that the batch can win. An epidemic batch has none:
    /// it stays a candidate until it wins, or a later batch of its author does.
    pub round: Option<u64>,
    /// They run in this order.
    pub entries: Vec<Entry>,
}

/// Names a batch. The id alone tells whether the batch is decided, and its order breaks ties.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct BatchId {
    /// As in [`Batch::round`].
    pub round: Option<u64>,
    /// The event that proposed it.
    pub event: EventId,
}

/// What a round did.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Winner {
    /// The batch that won the vote.
    Batch(BatchId),
    /// Decreed by the root authority.
    Eviction(Box<Eviction>),
}

/// How far a node has committed.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Position {
    /// The last round that is committed.
    pub round: u64,
    /// A hash of every winner so far, which fixes the whole state.
    pub order: Digest,
}

impl Position {
    #[must_use]
    pub(super) fn then(self, winner: &Winner) -> Self {
        Self {
            round: self.round.saturating_add(1),
            order: Digest::of_parts("voting order", &[&self.order.0, &encode(winner)]),
        }
    }
}

/// A member's watermarks, one for each chain: every vote and batch up to that sequence is decided.
/// This is the member's row of the time-table.
pub type Settled = BTreeMap<NodeId, u64>;

/// What a member says of its own progress.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct MemberProgress {
    /// How far it has committed.
    pub position: Position,
    /// How many liars its state is safe against.
    pub tolerance: usize,
    /// Its watermarks at that position.
    pub settled: Settled,
}

/// The payload of one event. The header is the receipt for everything that its author holds.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Payload {
    /// These continue the author's vote order.
    pub votes: Vec<BatchId>,
    /// Proposing an epidemic batch is also a vote for it, after `votes`.
    pub batch: Option<Batch>,
    /// The author's progress when it signed.
    pub status: MemberProgress,
}
