//! A list of some of a replica's rows, by version and then by key.

use bytes::Bytes;
use quorate_engine::Result;

use crate::quorum::server::scope::Scope;
use crate::quorum::server::tables::{join_version, split_version};
use crate::quorum::version::Version;
use crate::runtime::{Span, Table};

pub(super) struct RowIndex {
    table: Table,
    len: u64,
    /// Rows listed less rows unlisted since the replica was opened. Stale entries do not count.
    net_rows: i64,
}

impl RowIndex {
    pub(super) fn open(table: Table, len: u64) -> Self {
        Self {
            table,
            len,
            net_rows: 0,
        }
    }

    pub(super) fn len(&self) -> u64 {
        self.len
    }

    pub(super) fn net_rows(&self) -> i64 {
        self.net_rows
    }

    pub(super) fn insert(&mut self, scope: &mut Scope, version: Version, key: &[u8]) {
        scope.put(self.table, &join_version(version, key), Bytes::new());
        self.len = self.len.saturating_add(1);
        self.net_rows += 1;
        scope.meta_changed = true;
    }

    pub(super) fn remove(&mut self, scope: &mut Scope, version: Version, key: &[u8]) {
        self.remove_stale(scope, version, key);
        self.net_rows -= 1;
    }

    /// Removes an entry that was left behind when its row was damaged.
    pub(super) fn remove_stale(&mut self, scope: &mut Scope, version: Version, key: &[u8]) {
        scope.remove(self.table, &join_version(version, key));
        self.len = self.len.saturating_sub(1);
        scope.meta_changed = true;
    }

    /// The first entries of `span`. Each decodes or fails by itself, so that a damaged entry does
    /// not hold up those before it.
    pub(super) fn first(
        &self,
        scope: &Scope,
        span: &Span,
        limit: usize,
    ) -> Result<Vec<Result<(Version, Bytes)>>> {
        let entries = scope.range(self.table, span).take(limit);
        entries.map(|entry| Ok(split_version(&entry?.0))).collect()
    }
}
