//! What a node stores for quorum keyspaces. Every key starts with the keyspace's number.

use std::collections::BTreeMap;
use std::ops::Bound;
use std::sync::Arc;

use bytes::Bytes;
use quorate_engine::{Error, ErrorKind, Result};
use serde::{Deserialize, Serialize};

use crate::ids::{Epoch, KeyspaceId, NodeId, Time};
use crate::quorum::intent::Intent;
use crate::quorum::message::Fault;
use crate::quorum::outcome::{Commit, Decision, Proposal, Row};
use crate::quorum::part::{Part, Shape};
use crate::quorum::signed::Stamp;
use crate::quorum::version::{Ballot, Version};
use crate::quorum::watermarks::Watermarks;
use crate::runtime::{Service, Span, Storage, Table};

/// A [`ReplicaMeta`] for each keyspace.
pub const META: Table = Table::new(Service::Quorum, 0);
/// A [`Representative`] by key.
pub const ROWS: Table = Table::new(Service::Quorum, 1);
/// The bytes of a large part by its number. They are written once, whatever becomes of the intent.
pub const BLOBS: Table = Table::new(Service::Quorum, 2);
/// A [`StoredIntent`] by version.
pub const INTENTS: Table = Table::new(Service::Quorum, 3);
/// A [`TransactionRecord`] by version.
pub const TRANSACTION_RECORDS: Table = Table::new(Service::Quorum, 4);
/// The version and key of each row that lacks its part.
pub const MISSING_PARTS: Table = Table::new(Service::Quorum, 5);
/// The version and key of each tombstone and each whole value that waits for the floor to pass it.
pub const GC_QUEUE: Table = Table::new(Service::Quorum, 6);

/// All of a replica's durable state that is not kept by key or by version.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct ReplicaMeta {
    /// As last raised. The keyspace's last change may fence more.
    pub watermarks: Watermarks,
    /// The highest version that the node has seen.
    pub clock: Stamp,
    /// No row is higher.
    pub highest_row: Version,
    /// The last move that this node caught up with, and its destination.
    pub arrived: Option<(Epoch, Vec<NodeId>)>,
    /// Whether the keyspace has left this node, and its data is being erased.
    pub leaving: bool,
    /// The number of the last blob.
    pub blobs_written: u64,
    /// The size of all parts, of rows and of intents.
    pub stored_bytes: u64,
    /// The number of entries in [`MISSING_PARTS`].
    pub rows_lacking_part: u64,
    /// The number of entries in [`GC_QUEUE`].
    pub rows_awaiting_gc: u64,
    /// Who last reported each fault of each node, and when.
    pub accusations: BTreeMap<(NodeId, Fault), (String, Time)>,
}

/// The newest committed version of a key that the node knows.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Representative {
    /// The same on every node that has this version, but for who signed the decision.
    pub row: Row,
    /// What this node has of the value.
    pub part: Option<StoredPart>,
    /// Whether the part is missing, or is not the one that this node should have.
    pub lacks_part: bool,
    /// Whether the row is a tombstone, or has more than this node's piece.
    pub awaits_gc: bool,
}

/// A [`Part`] on disk.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct StoredPart {
    /// Whether it is the whole value or a piece.
    pub shape: Shape,
    /// Where its bytes are.
    pub body: Body,
}

/// Where a stored part's bytes are.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Body {
    /// Within the row or intent.
    Inline(Bytes),
    /// In [`BLOBS`].
    Blob {
        /// Its key there.
        number: u64,
        /// In bytes.
        len: u32,
        /// The CRC-32 of the bytes.
        checksum: u32,
    },
}

/// An undecided intent on disk.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct StoredIntent {
    /// As its writer made it.
    pub intent: Arc<Intent>,
    /// One for each change. `None` for a delete, and for a part that has yet to come.
    pub parts: Vec<Option<StoredPart>>,
}

/// What a node knows of the outcome of one intent, a put or a transaction.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum TransactionRecord {
    /// Paxos has begun on it.
    Open {
        /// The node accepts no lower ballot.
        promised: Ballot,
        /// The last proposal that the node accepted.
        accepted: Option<Proposal>,
    },
    /// It was aborted, or this node has yet to learn what it changed.
    Decided(Decision),
    /// It committed, and left its rows here. These records make up the journal.
    Applied(Commit),
}

impl TransactionRecord {
    /// Tells from the variant's tag, so that listing the journal decodes no record.
    pub(super) fn is_applied(encoded: &[u8]) -> bool {
        encoded.first() == Some(&2)
    }

    pub(super) fn decision(&self) -> Option<&Decision> {
        match self {
            Self::Open { .. } => None,
            Self::Decided(decision) | Self::Applied(Commit { decision, .. }) => Some(decision),
        }
    }

    /// Whether this node has accepted a commit, or knows of one.
    pub(super) fn favours_commit(&self) -> bool {
        match self {
            Self::Open { accepted, .. } => {
                accepted.iter().any(|proposal| proposal.outcome.is_commit())
            }
            Self::Decided(decision) | Self::Applied(Commit { decision, .. }) => {
                decision.outcome.is_commit()
            }
        }
    }
}

impl StoredPart {
    /// The length of the piece or value, wherever it is kept.
    pub fn size_bytes(&self) -> usize {
        match &self.body {
            Body::Inline(bytes) => bytes.len(),
            Body::Blob { len, .. } => *len as usize,
        }
    }

    /// `None` if the bytes are damaged or gone.
    pub(super) fn load(&self, storage: &Storage, keyspace: KeyspaceId) -> Result<Option<Part>> {
        let bytes = match &self.body {
            Body::Inline(bytes) => Some(bytes.clone()),
            Body::Blob {
                number, checksum, ..
            } => {
                let blob = storage.get(BLOBS, &table_key(keyspace, &number.to_be_bytes()));
                let blob = unless_damaged(blob)?.flatten();
                blob.filter(|bytes| crc32fast::hash(bytes) == *checksum)
            }
        };
        let shape = self.shape.clone();
        Ok(bytes.map(|bytes| Part { shape, bytes }))
    }
}

/// What all of a keyspace's keys start with, in every table.
pub fn prefix(keyspace: KeyspaceId) -> [u8; 4] {
    keyspace.0.to_be_bytes()
}

/// `key` behind the keyspace's [`prefix`].
pub fn table_key(keyspace: KeyspaceId, key: &[u8]) -> Vec<u8> {
    [&prefix(keyspace), key].concat()
}

/// The keys that start with a version from `from` up to, but without, `to`.
pub(super) fn versions_between(from: Version, to: Version) -> Span {
    Span {
        start: Bound::Included(join_version(from, &[])),
        end: Bound::Excluded(join_version(to, &[])),
        reverse: false,
    }
}

/// A key that sorts by `version` first.
pub(super) fn join_version(version: Version, key: &[u8]) -> Bytes {
    [&version.to_bytes(), key].concat().into()
}

/// Undoes [`join_version`].
pub(super) fn split_version(key: &Bytes) -> Result<(Version, Bytes)> {
    let version = Version::from_bytes(key)
        .ok_or_else(|| Error::new(ErrorKind::Damaged, "a stored version cannot be decoded"))?;
    Ok((version, key.slice(Version::BYTES..)))
}

/// Turns damage into `None`, and leaves other failures as they are.
pub(super) fn unless_damaged<T>(result: Result<T>) -> Result<Option<T>> {
    match result {
        Err(error) if error.kind() == ErrorKind::Damaged => Ok(None),
        result => result.map(Some),
    }
}
