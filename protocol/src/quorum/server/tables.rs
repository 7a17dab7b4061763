//! What a node stores for quorum keyspaces. Every key starts with the keyspace's number.

use std::collections::BTreeMap;
use std::ops::Bound;
use std::sync::Arc;

use bytes::Bytes;
use quorate_engine::{Error, ErrorKind, Result};
use serde::{Deserialize, Serialize};

use crate::ids::{Epoch, KeyspaceId, NodeId, Time};
use crate::quorum::intent::Intent;
use crate::quorum::marks::Marks;
use crate::quorum::message::Fault;
use crate::quorum::outcome::{Commit, Decision, Proposal, Row};
use crate::quorum::part::{Part, Shape};
use crate::quorum::proof::Stamp;
use crate::quorum::version::{Ballot, Version};
use crate::runtime::{Service, Span, Storage, Table};

/// A [`Ledger`] for each keyspace.
pub const LEDGERS: Table = Table::new(Service::Quorum, 0);
/// A [`Representative`] by key.
pub const ROWS: Table = Table::new(Service::Quorum, 1);
/// The bytes of a large part by its number. They are written once, whatever becomes of the intent.
pub const BLOBS: Table = Table::new(Service::Quorum, 2);
/// A [`Holding`] by version.
pub const INTENTS: Table = Table::new(Service::Quorum, 3);
/// A [`Fate`] by version.
pub const FATES: Table = Table::new(Service::Quorum, 4);
/// The version and key of each row that lacks its part.
pub const SHORT: Table = Table::new(Service::Quorum, 5);
/// The version and key of each delete and each whole value that waits for the floor.
pub const DUE: Table = Table::new(Service::Quorum, 6);

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Ledger {
    pub marks: Marks,
    pub clock: Stamp,
    /// No row is higher.
    pub highest_row: Version,
    /// The last move that this node caught up with, and its destination.
    pub arrived: Option<(Epoch, Vec<NodeId>)>,
    /// Whether the keyspace has left this node, and its data is being deleted.
    pub leaving: bool,
    pub blobs_written: u64,
    pub stored_bytes: u64,
    pub short_rows: u64,
    pub due_rows: u64,
    /// Who last reported each fault of each node, and when.
    pub accusations: BTreeMap<(NodeId, Fault), (String, Time)>,
}

/// The newest committed version of a key that the node knows.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Representative {
    pub row: Row,
    pub part: Option<Stored>,
    /// Whether the part is missing, or is not the one that this node should have.
    pub short: bool,
    /// Whether the row is a delete, or has more than this node's piece.
    pub due: bool,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Stored {
    pub shape: Shape,
    pub body: Body,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Body {
    Inline(Bytes),
    Blob {
        number: u64,
        len: u32,
        checksum: u32,
    },
}

/// An undecided intent, with a place for the part of each change.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Holding {
    pub intent: Arc<Intent>,
    pub parts: Vec<Option<Stored>>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Fate {
    Open {
        promised: Ballot,
        accepted: Option<Proposal>,
    },
    /// It was aborted, or this node has yet to learn what it changed.
    Decided(Decision),
    /// These make up the journal, from which peers learn what they missed.
    Applied(Commit),
}

impl Fate {
    /// Tells from a record's first byte, which spares a listing of the journal all decoding.
    pub fn is_applied(record: &[u8]) -> bool {
        record.first() == Some(&2)
    }

    /// Whether this node has accepted a commit, or knows of one.
    pub fn favours_commit(&self) -> bool {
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

impl Stored {
    pub fn size_bytes(&self) -> usize {
        match &self.body {
            Body::Inline(bytes) => bytes.len(),
            Body::Blob { len, .. } => *len as usize,
        }
    }

    /// `None` if the bytes are damaged or gone.
    pub fn load(&self, storage: &Storage, keyspace: KeyspaceId) -> Result<Option<Part>> {
        let bytes = match &self.body {
            Body::Inline(bytes) => Some(bytes.clone()),
            Body::Blob {
                number, checksum, ..
            } => {
                let blob = storage.get(BLOBS, &place(keyspace, &[&number.to_be_bytes()]));
                unless_damaged(blob)?
                    .flatten()
                    .filter(|bytes| crc32fast::hash(bytes) == *checksum)
            }
        };
        let shape = self.shape.clone();
        Ok(bytes.map(|bytes| Part { shape, bytes }))
    }
}

/// The stored key that is made of `parts`.
pub fn place(keyspace: KeyspaceId, parts: &[&[u8]]) -> Vec<u8> {
    let mut key = Vec::with_capacity(4 + parts.iter().map(|part| part.len()).sum::<usize>());
    key.extend(keyspace.0.to_be_bytes());
    parts.iter().for_each(|part| key.extend_from_slice(part));
    key
}

/// One keyspace's entries in a table, with keys as they were given to [`place`].
pub fn walk<'a>(
    storage: &'a Storage,
    table: Table,
    keyspace: KeyspaceId,
    span: &Span,
) -> impl Iterator<Item = Result<(Bytes, Bytes)>> + use<'a> {
    let (start, end) = span.bounds();
    let prefix = place(keyspace, &[]);
    let end = match end.map(|key| place(keyspace, &[key])) {
        Bound::Unbounded => Storage::prefix_end(&prefix),
        bound => bound,
    };
    let start = match start.map(|key| place(keyspace, &[key])) {
        Bound::Unbounded => Bound::Included(prefix),
        bound => bound,
    };
    let bounds = (
        start.as_ref().map(Vec::as_slice),
        end.as_ref().map(Vec::as_slice),
    );
    let entries = storage.range(table, bounds, span.reverse);
    entries.map(|entry| entry.map(|(key, value)| (key.slice(4..), value)))
}

/// The keys that start with a version from `from` up to, but without, `to`.
pub fn versions_between(from: Version, to: Version) -> Span {
    let key = |version: Version| Bytes::copy_from_slice(&version.to_bytes());
    Span {
        start: Bound::Included(key(from)),
        end: Bound::Excluded(key(to)),
        reverse: false,
    }
}

/// Splits a key that starts with a version.
pub fn versioned(key: &Bytes) -> Result<(Version, Bytes)> {
    let version = Version::from_bytes(key)
        .ok_or_else(|| Error::new(ErrorKind::Damaged, "a stored version cannot be decoded"))?;
    Ok((version, key.slice(Version::BYTES..)))
}

/// Turns damage into `None`, and leaves other failures as they are.
pub fn unless_damaged<T>(result: Result<T>) -> Result<Option<T>> {
    match result {
        Err(error) if error.kind() == ErrorKind::Damaged => Ok(None),
        result => result.map(Some),
    }
}
