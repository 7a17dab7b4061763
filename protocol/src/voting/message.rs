//! What clients ask of a node, and what members tell each other.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::batch::{BatchId, Entry, MemberProgress, Position, Settled};
use super::eviction::{Attempt, Notice, RoundRange};
use super::query::{Answer, Query};
use super::submission::{Submission, SubmissionId};
use crate::catalog::{Attestation, Proof};
use crate::gossip::{self, Event, EventId, Head};
use crate::identity::Signature;
use crate::ids::{Digest, Epoch, NodeId};
use crate::runtime::{Message, Service, requests};

requests! {
    /// A client's request to [`Service::Voting`].
    pub enum VotingRequest {
        Ask(Ask) -> AskReply,
        Evict(Notice) -> NoticeReply,
        Undone(Undone) -> Vec<SubmissionId>,
    }
}

impl Message for VotingRequest {
    const SERVICE: Service = Service::Voting;
}

/// Asks a query, and perhaps submits transactions first.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Ask {
    /// For a write, this asks for the submission's outcome.
    pub query: Query,
    /// To be put up for the vote first.
    pub submission: Option<Submission>,
    /// Whether the node must keep the submission on disk until it is decided.
    pub is_durable: bool,
    /// Whether to answer as if the node's own pending transactions had committed.
    pub is_tentative: bool,
    /// How many voters must sign the answer. The node that is asked collects the signatures.
    pub signatures: usize,
    /// How long the node may wait for an outcome, an event, or the round `not_before`.
    pub hold: Duration,
    /// The last round that the client has seen. After `hold`, the node answers from an earlier one.
    pub not_before: u64,
}

impl Ask {
    /// Asks `query` and nothing else, of one node alone.
    pub fn new(query: Query, hold: Duration) -> Self {
        Self {
            query,
            submission: None,
            is_durable: false,
            is_tentative: false,
            signatures: 0,
            hold,
            not_before: 0,
        }
    }
}

/// An answer, with the voters that vouch for it.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct AskReply {
    /// The answer is as of this round.
    pub round: u64,
    /// Unverified until the signatures are checked.
    pub answer: Answer,
    /// Over the [`Statement`](super::query::Statement) of the query, the round and the answer.
    pub signatures: Vec<(NodeId, Signature)>,
    /// The epoch of the node's committed catalog. It is a hint, which nobody signs.
    pub epoch: Epoch,
    /// The best node to ask next time. It is a hint too.
    pub sequencer: Option<NodeId>,
}

/// How a node stands after an eviction notice.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum NoticeReply {
    /// The node's latest rounds, and the voters of the next.
    Frozen(RoundRange, BTreeSet<NodeId>),
    /// This notice overrides the one that the node was given.
    Overridden(Box<Notice>),
    /// The node holds every batch that it would need for the draft.
    Ready,
    /// The node has the notice, and nothing more to report.
    Noted,
}

/// Asks for the submissions that the node had committed, and then rolled back.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Undone;

/// A one-way message to [`Service::Gossip`], from one member to another.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum PeerMessage {
    /// Anti-entropy. Pulls and supplies come with a greeting.
    Gossip(gossip::Message, Option<Box<Greeting>>),
    /// Entries for the sequencer's next batch.
    Forward(Vec<Entry>),
    /// Agreement on the batch to vote for, in the connected style.
    Ordering(PaxosMessage),
    /// Asks for the events that proposed batches which others have voted for.
    Fetch(Vec<EventId>),
    /// One of the events that a `Fetch` asked for.
    Fetched(Box<Event>),
    /// Asks for an `Offer`, to catch up from.
    Inquire(Query),
    /// The sender's answer to an `Inquire`. Others must countersign it.
    Offer {
        /// The query's digest.
        query: Digest,
        /// The sender's last round.
        round: u64,
        /// As of that round.
        answer: Answer,
    },
    /// Asks for a `Signed` as of the round, once the receiver has reached it.
    Countersign(Query, u64),
    /// The sender's signature on its own answer to a query.
    Signed {
        /// The query's digest.
        query: Digest,
        /// The round that the `Countersign` named.
        round: u64,
        /// `None` if the sender cannot look back to that round.
        signature: Option<Signature>,
    },
    /// Asks for the digest at a sequence of each chain, if that much was settled by the position.
    Vouch(Position, Settled),
    /// The places that a `Vouch` asked for, and the position by which they were settled. A place is
    /// `None` if the sender cannot vouch for it.
    Vouched(Position, BTreeMap<NodeId, Option<Head>>),
    /// Members' signatures on committed catalogs.
    Attestations(Vec<Attestation>),
    /// Newer catalogs, for a member that is stranded.
    Proof(Proof),
    /// A release or a decree, relayed.
    Notice(Box<Notice>),
}

impl Message for PeerMessage {
    const SERVICE: Service = Service::Gossip;
}

/// The sender's progress, piggybacked on each pull and supply.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Greeting {
    /// `None` if the sender has no state yet.
    pub status: Option<MemberProgress>,
    /// If the sender is ahead: its position and watermarks at the receiver's last stated round.
    pub echo: Option<(Position, Settled)>,
    /// The epoch of the sender's newest catalog.
    pub epoch: Epoch,
    /// Whose attestations of that catalog the sender has.
    pub attested_by: BTreeSet<NodeId>,
    /// Whether the sender is so far behind that it wants the catalog ahead of the rounds.
    pub is_stranded: bool,
    /// The eviction whose end the sender is waiting for.
    pub frozen_for: Option<Attempt>,
}

/// The messages of Multi-Paxos.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub enum PaxosMessage {
    /// Phase 1a, with the sender's next round.
    Prepare(Ballot, u64),
    /// Phase 1b.
    Promise(Promise),
    /// The sender has promised this higher ballot.
    Refused(Ballot),
    /// Phase 2b, which goes to everyone. From the ballot's owner it is also phase 2a.
    Accepted(Acceptance),
}

/// One member's bid to be the sequencer. The higher ballot wins.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Ballot {
    /// One more than the highest that its owner knew.
    pub number: u64,
    /// Its owner, which also breaks ties.
    pub node: NodeId,
}

/// That a member has accepted a batch. Unlike a vote, a higher ballot can replace it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Acceptance {
    /// The ballot under which the batch was put forward.
    pub ballot: Ballot,
    /// Its id names the round.
    pub batch: BatchId,
}

impl Acceptance {
    pub(super) fn is_for(&self, round: u64) -> bool {
        self.batch.round == Some(round)
    }
}

/// That a member will accept nothing under a lower ballot.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Promise {
    /// The ballot that was prepared.
    pub ballot: Ballot,
    /// The promise holds from this round on. The sender has committed the earlier ones.
    pub round: u64,
    /// What the sender last accepted for that round.
    pub accepted: Option<Acceptance>,
}
