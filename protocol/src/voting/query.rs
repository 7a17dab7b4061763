//! Questions about the committed state, and the statement that a node signs to vouch for an answer.
//!
//! An answer is a function of the question and of one round's state, so honest nodes give the same
//! bytes for the same round. Clients' reads, outcomes and watches all go this way, and so does
//! everything that a member takes from others without counting the votes itself.

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::batch::{Position, Winner};
use super::submission::{Read, SubmissionId, Verdict};
use crate::codec::encode;
use crate::identity::{PublicKey, SecretKey, Signature};
use crate::ids::{Digest, KeyEpoch, KeyspaceId};
use crate::runtime::Span;

const DOMAIN: &str = "voting answer";

/// A question about the committed state.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Query {
    /// What is asked.
    pub subject: Subject,
    /// A nonce makes the read linearizable: it waits for a barrier with this query's digest.
    pub fresh: Option<[u8; 16]>,
}

/// What a query asks for. Each kind has the [`Answer`] of the same name.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Subject {
    /// Nothing but the round of the answer.
    Round,
    /// How a submission ended.
    Outcome(SubmissionId),
    /// The stored value of one key.
    Value(KeyspaceId, Bytes),
    /// Up to so many of the first rows of a span.
    Rows(KeyspaceId, Span, usize),
    /// Whether a read set still holds.
    Confirms(Vec<Read>),
    /// What the rounds after this one did to the keys with a prefix.
    Events(KeyspaceId, Bytes, u64),
    /// The oldest key epoch that sealed any of the first rows of the span.
    OldestKey(KeyspaceId, Span),
    /// What the rounds since this position did.
    Effects(Position),
    /// The next part of a state transfer. After the first part, this names the position of the copy
    /// so far and its last row.
    Copy(Option<(Position, Bytes)>),
}

/// The answer to the [`Subject`] of the same name.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Answer {
    /// The round is in the reply.
    Round,
    /// As of the round.
    Outcome(Outcome),
    /// As stored, so perhaps sealed.
    Value(Option<Bytes>),
    /// With stored values.
    Rows(Rows),
    /// True if every read holds.
    Confirms(bool),
    /// Each round's changed keys with their stored values, in commit order.
    Events(Vec<(Bytes, Option<Bytes>)>),
    /// The key epoch, and the last key looked at if more may follow.
    OldestKey(Option<KeyEpoch>, Option<Bytes>),
    /// One for each round, in order.
    Effects(Vec<Effects>),
    /// The copy's new position, the changes to the rows that it has, and its next rows.
    Copy(Position, Vec<Effects>, Rows),
    /// The node cannot look back that far, or was never at that position.
    Gone,
}

/// What the committed state says of a submission.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Outcome {
    /// It has not committed, and still may.
    Pending,
    /// One verdict for each of its transactions.
    Decided(Vec<Verdict>),
    /// It never applied, and never will.
    Expired,
    /// It expired so long ago that any verdicts have been garbage-collected.
    Forgotten,
}

/// One page of a scan or of a state transfer.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Rows {
    /// Keys with their stored values.
    pub rows: Vec<(Bytes, Bytes)>,
    /// Whether the page ended at a limit.
    pub has_more: bool,
}

/// What one round did, for a node that cannot count the round's votes itself.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Effects {
    /// Extends the position.
    pub winner: Winner,
    /// The barriers that the round committed.
    pub barriers: Vec<Digest>,
    /// The new value of each row of the state that changed. `None` deletes.
    pub rows: Vec<(Bytes, Option<Bytes>)>,
}

/// What a voter signs: that a query had an answer as of a round.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Statement(Digest);

impl Statement {
    /// `query` is the query's [digest](Query::digest).
    pub fn new(cluster: Digest, query: Digest, round: u64, answer: &Answer) -> Self {
        Self(Digest::of(&encode(&(cluster, query, round, answer))))
    }

    /// Vouches for the statement with a member's key.
    pub fn sign(self, key: &SecretKey) -> Signature {
        key.sign(DOMAIN, &self.0.0)
    }

    pub(super) fn verify(self, key: &PublicKey, signature: &Signature) -> bool {
        key.verify(DOMAIN, &self.0.0, signature)
    }
}

impl Query {
    /// A query that waits for no barrier.
    pub fn new(subject: Subject) -> Self {
        let fresh = None;
        Self { subject, fresh }
    }

    /// Names the query in statements and barriers.
    pub fn digest(&self) -> Digest {
        Digest::of_parts("voting query", &[&encode(self)])
    }
}

impl Subject {
    /// The keyspaces whose contents the answer reveals.
    pub(super) fn keyspaces(&self) -> Vec<KeyspaceId> {
        match self {
            Self::Value(keyspace, _)
            | Self::Rows(keyspace, ..)
            | Self::Events(keyspace, ..)
            | Self::OldestKey(keyspace, _) => vec![*keyspace],
            Self::Confirms(reads) => reads.iter().map(Read::keyspace).collect(),
            Self::Round | Self::Outcome(_) | Self::Effects(_) | Self::Copy(_) => Vec::new(),
        }
    }
}
