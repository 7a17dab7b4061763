//! An optimistic transaction: it notes what it reads, and buffers what it writes.

use bytes::Bytes;
use quorate_engine::{Error, ErrorKind, Result};

use super::Handle;
use super::commit::{commit, validate};
use crate::quorum::intent::{ReadSet, Seen};
use crate::quorum::message::Target;
use crate::runtime::{Page, Span, Writes};

/// A transaction that has yet to commit. Its reads may be of different instants, in which case the
/// commit fails.
pub struct Transaction {
    handle: Handle,
    read_set: ReadSet,
    writes: Writes,
}

impl Transaction {
    pub(super) fn new(handle: Handle) -> Self {
        Self {
            handle,
            read_set: ReadSet::default(),
            writes: Writes::new(),
        }
    }

    /// Sees this transaction's own writes. Fails with a conflict if an earlier read of the key
    /// found something else.
    pub async fn get(&mut self, key: Bytes) -> Result<Option<Bytes>> {
        if let Some(value) = self.writes.get(&key) {
            return Ok(value.clone());
        }
        let (seen, value) = self.handle.find(&self.handle.operation(), &key).await?;
        self.note(key, seen)?;
        Ok(value)
    }

    /// The first page of `span`, under this transaction's own writes. A key that later appears
    /// within the page is a conflict too.
    pub async fn scan(&mut self, span: Span, limit: usize) -> Result<Page> {
        if span.is_empty() {
            return Ok(Page::default());
        }
        let target = Target::Span {
            span: span.clone(),
            limit,
        };
        let page = self.handle.read(&self.handle.operation(), &target).await?;
        for found in &page.found {
            self.note(found.key.clone(), found.seen)?;
        }
        let page = page.into_page(&span);
        self.read_set.spans.push(page.covered(&span));
        Ok(page.overlay(&self.writes, &span, limit))
    }

    /// Buffers a write until the commit. `None` deletes.
    pub fn put(&mut self, key: Bytes, value: Option<Bytes>) {
        self.writes.insert(key, value);
    }

    /// Fails with [`ErrorKind::Conflict`], having changed nothing, if what it read has changed.
    pub async fn commit(self) -> Result<()> {
        if self.writes.is_empty() {
            return self.validate().await;
        }
        let Handle { state, keyring, .. } = &self.handle;
        let operation = self.handle.operation();
        let is_done = commit(&operation, state, keyring, &self.writes, &self.read_set).await?;
        is_done.then_some(()).ok_or_else(conflict)
    }

    /// Drops the writes, and fails with a conflict unless the reads were of one instant.
    pub async fn validate(self) -> Result<()> {
        let is_one_read = self.read_set.keys.len() <= 1 && self.read_set.spans.is_empty();
        let operation = self.handle.operation();
        let is_valid =
            is_one_read || validate(&operation, &self.handle.state, &self.read_set).await?;
        is_valid.then_some(()).ok_or_else(conflict)
    }

    /// Adds a read to the read set. Two reads of one key must agree, unless both found no value.
    fn note(&mut self, key: Bytes, seen: Seen) -> Result<()> {
        match self.read_set.seen(&key) {
            Some(before) if before != seen && (before.live || seen.live) => Err(conflict()),
            Some(_) => Ok(()),
            None => {
                self.read_set.keys.insert(key, seen);
                Ok(())
            }
        }
    }
}

fn conflict() -> Error {
    Error::new(
        ErrorKind::Conflict,
        "another write changed what the transaction had read",
    )
}
