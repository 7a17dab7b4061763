//! The tables that hold a node's monotonic and causal keyspaces.
//!
//! Every stored key starts with a store's prefix: the keyspace's id, then the epoch in which the
//! node got it, both big-endian. Each table's comment gives the rest of the key, and the value.

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use crate::identity::Signature;
use crate::ids::Digest;
use crate::runtime::{Service, Table};

/// The prefix alone → `ReplicaRecord`.
pub(super) const REPLICAS: Table = Table::new(Service::Causal, 0);
/// A user's key → `Versions`.
pub(super) const VERSIONS: Table = Table::new(Service::Causal, 1);
/// A position and a write's digest → a value too long to be kept with its version.
pub(super) const VALUES: Table = Table::new(Service::Causal, 2);
/// A position → [`FeedRecord`].
pub(super) const FEED: Table = Table::new(Service::Causal, 3);
/// A position → the batch's `Header`.
pub(super) const HEADERS: Table = Table::new(Service::Causal, 4);
/// A position → [`BatchRecord`].
pub(super) const MANIFESTS: Table = Table::new(Service::Causal, 5);
/// A batch's id → its last position, and whether all of its writes were seen.
pub(super) const BATCHES: Table = Table::new(Service::Causal, 6);
/// A digest → a writer's `Chain`.
pub(super) const CHAINS: Table = Table::new(Service::Causal, 7);
/// An owner's public key and a session's name → its `SavedContext`s.
pub(super) const CONTEXTS: Table = Table::new(Service::Causal, 8);

/// All but [`REPLICAS`].
pub(super) const DATA_TABLES: [Table; 8] = [
    VERSIONS, VALUES, FEED, HEADERS, MANIFESTS, BATCHES, CHAINS, CONTEXTS,
];

/// One row of the feed.
#[derive(Debug, Serialize, Deserialize)]
pub(in crate::causal) struct FeedRecord {
    pub(super) id: Digest,
    /// How many of the batch's versions are kept under this position.
    pub(super) kept: usize,
}

/// With the header and the versions, enough to rebuild a batch as it was signed.
#[derive(Debug, Serialize, Deserialize)]
pub(in crate::causal) struct BatchRecord {
    /// Its key in [`CHAINS`].
    pub(super) chain: Digest,
    pub(super) signature: Signature,
    /// Each write's digest, with its key if it was stored under this position.
    pub(super) slots: Vec<(Digest, Option<Bytes>)>,
}
