//! What a replica borrows from the node for one step.

use bytes::Bytes;
use quorate_engine::Result;
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::tables::{StoredPart, prefix, table_key};
use crate::catalog::{Catalog, KeyspaceEntry};
use crate::ids::NodeId;
use crate::quorum::part::{Part, PieceSlot};
use crate::quorum::signing::{Verifier, is_byzantine};
use crate::runtime::{Clock, Span, Storage, Table};

/// A [`Step`](crate::runtime::Step), narrowed to one keyspace.
///
/// Keys here lack the keyspace's prefix.
pub(crate) struct Scope<'a> {
    pub(super) node: NodeId,
    pub(super) clock: Clock,
    pub(super) catalog: &'a Catalog,
    pub(super) entry: &'a KeyspaceEntry,
    pub(super) verifier: Verifier<'a>,
    /// Whoever changes what goes into the `ReplicaMeta` sets this, so that it is saved again.
    pub(super) meta_changed: bool,
    storage: &'a mut Storage,
}

impl<'a> Scope<'a> {
    pub(super) fn new(
        node: NodeId,
        clock: Clock,
        verifier: Verifier<'a>,
        storage: &'a mut Storage,
    ) -> Self {
        Self {
            node,
            clock,
            catalog: verifier.catalog,
            entry: verifier.entry,
            verifier,
            meta_changed: false,
            storage,
        }
    }

    pub(super) fn is_byzantine(&self) -> bool {
        is_byzantine(self.entry)
    }

    /// The piece that this node must be able to give, unless only the whole value will do.
    pub(super) fn piece_slot(&self) -> Option<PieceSlot> {
        PieceSlot::of(self.entry, self.node)
    }

    pub(super) fn get(&self, table: Table, key: &[u8]) -> Result<Option<Bytes>> {
        self.storage.get(table, &table_key(self.entry.id, key))
    }

    pub(super) fn load<T: DeserializeOwned>(&self, table: Table, key: &[u8]) -> Result<Option<T>> {
        self.storage.load(table, &table_key(self.entry.id, key))
    }

    /// `None` if the bytes are damaged or gone.
    pub(super) fn load_part(&self, part: &StoredPart) -> Result<Option<Part>> {
        part.load(self.storage, self.entry.id)
    }

    pub(super) fn range<'b>(
        &'b self,
        table: Table,
        span: &Span,
    ) -> impl Iterator<Item = Result<(Bytes, Bytes)>> + use<'b> {
        self.storage
            .range_under(table, &prefix(self.entry.id), span)
    }

    pub(super) fn put(&mut self, table: Table, key: &[u8], value: Bytes) {
        self.storage
            .put(table, &table_key(self.entry.id, key), value);
    }

    pub(super) fn save(&mut self, table: Table, key: &[u8], value: &impl Serialize) {
        self.storage
            .save(table, &table_key(self.entry.id, key), value);
    }

    pub(super) fn remove(&mut self, table: Table, key: &[u8]) {
        self.storage.remove(table, &table_key(self.entry.id, key));
    }
}
