//! What clients ask of a node, and what members tell each other.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::batch::{Entry, Position, Settled, Status};
use super::eviction::{Attempt, Notice};
use super::query::{Answer, Query};
use super::sequencer;
use super::submission::Submission;
use crate::catalog::{Attestation, Proof};
use crate::gossip::{self, Event, EventId, Head};
use crate::identity::Signature;
use crate::ids::{Digest, Epoch, NodeId};

/// A client's request to `Service::Voting`.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Request {
    /// Answered by a [`Reply`].
    Ask(Box<Ask>),
    /// Answered by a [`Standstill`](super::eviction::Standstill).
    Evict(Box<Notice>),
    /// Answered by the submissions that this node had committed, and then rolled back.
    Undone,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Ask {
    pub query: Query,
    /// To be put up for the vote first.
    pub submission: Option<Submission>,
    /// Whether the node must see the submission through, even across its own restart.
    pub is_entrusted: bool,
    /// Whether to answer as if the node's own pending transactions had committed.
    pub is_tentative: bool,
    /// How many voters must sign the answer. The node that is asked gathers them.
    pub signatures: usize,
    /// How long the node may wait for an outcome, an event, or the round `not_before`.
    pub hold: Duration,
    pub not_before: u64,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Reply {
    pub round: u64,
    pub answer: Answer,
    pub signatures: Vec<(NodeId, Signature)>,
    /// Hints, which nobody vouches for.
    pub epoch: Epoch,
    pub sequencer: Option<NodeId>,
}

/// A one-way message to `Service::Gossip`, from one member to another.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Peer {
    Gossip(gossip::Message, Option<Box<Greeting>>),
    /// Entries for the sequencer's next batch.
    Forward(Vec<Entry>),
    Ordering(sequencer::Message),
    /// Asks for events with a batch that others have voted for.
    Fetch(Vec<EventId>),
    Fetched(Box<Event>),
    /// Asks for an `Offer`.
    Inquire(Query),
    Offer {
        query: Digest,
        round: u64,
        answer: Answer,
    },
    /// Asks for a `Signed`, as of the round, once the node has reached it.
    Countersign(Query, u64),
    Signed {
        query: Digest,
        round: u64,
        /// `None` if the node cannot look back to that round.
        signature: Option<Signature>,
    },
    /// Asks for the digests at these places, of the chains that were settled that far by the position.
    Vouch(Position, Settled),
    /// With the position by which they were. `None` if the sender cannot say.
    Vouched(Position, BTreeMap<NodeId, Option<Head>>),
    Attestations(Vec<Attestation>),
    Proof(Proof),
    Notice(Box<Notice>),
}

/// Goes with each pull and its reply.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Greeting {
    /// `None` if the sender has no state yet.
    pub status: Option<Status>,
    /// Where the sender stood at the round that the receiver last said it had reached, if it is past it.
    pub echo: Option<(Position, Settled)>,
    pub epoch: Epoch,
    /// Whose attestations of that epoch's catalog the sender has.
    pub attested_by: BTreeSet<NodeId>,
    /// Whether the sender is so far behind that it wants the catalog ahead of the rounds.
    pub is_stranded: bool,
    /// The eviction whose end the sender is waiting for.
    pub frozen_for: Option<Attempt>,
}
