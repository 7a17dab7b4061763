//! Optimistic transactions. Each runs at the client against one node's copy.
//!
//! Its reads are not attested, nor need they be of one state: if any is false or out of date when
//! it commits, it aborts. Act on what it read only once it has committed or been validated.

use std::collections::BTreeMap;

use bytes::Bytes;
use quorate_engine::{Error, Result};

use super::route::Belief;
use super::{Handle, committer, submit};
use crate::ids::KeyspaceId;
use crate::runtime::{Page, Span, Writes};
use crate::voting::query::{Answer, Subject};
use crate::voting::submission::{AbortReason, Read, RowsDigest, SubmissionId};

/// A read set and buffered writes. Dropping it changes nothing.
pub struct Transaction {
    handle: Handle,
    reads: Vec<Read>,
    /// What each key read, so that reading it again gives the same.
    seen: BTreeMap<(KeyspaceId, Bytes), Option<Bytes>>,
    writes: BTreeMap<KeyspaceId, Writes>,
}

impl Transaction {
    pub(super) fn new(handle: Handle) -> Self {
        Self {
            handle,
            reads: Vec::new(),
            seen: BTreeMap::new(),
            writes: BTreeMap::new(),
        }
    }

    /// The handle that began it.
    pub fn handle(&self) -> &Handle {
        &self.handle
    }

    /// [`get_in`](Self::get_in) the handle's keyspace.
    pub async fn get(&mut self, key: Bytes) -> Result<Option<Bytes>> {
        self.get_in(self.handle.keyspace, key).await
    }

    /// [`scan_in`](Self::scan_in) the handle's keyspace.
    pub async fn scan(&mut self, span: Span, limit: usize) -> Result<Page> {
        self.scan_in(self.handle.keyspace, span, limit).await
    }

    /// [`put_in`](Self::put_in) the handle's keyspace.
    pub fn put(&mut self, key: Bytes, value: Option<Bytes>) {
        self.put_in(self.handle.keyspace, key, value);
    }

    /// Reads a key, under the transaction's own writes.
    pub async fn get_in(&mut self, keyspace: KeyspaceId, key: Bytes) -> Result<Option<Bytes>> {
        let written = self.writes.get(&keyspace).and_then(|own| own.get(&key));
        if let Some(value) = written.or(self.seen.get(&(keyspace, key.clone()))) {
            return Ok(value.clone());
        }
        let (handle, operation) = (&self.handle, self.handle.operation());
        let row = (handle.values(&operation)).get(keyspace, key.clone(), Belief::Unchecked);
        let (stored, value) = row.await?.map(|row| (row.stored, row.value)).unzip();
        (self.reads).push(Read::key(keyspace, key.clone(), stored.as_ref()));
        self.seen.insert((keyspace, key), value.clone());
        Ok(value)
    }

    /// Reads a page, under the transaction's own writes. The read set gains the span that it
    /// covers.
    pub async fn scan_in(
        &mut self,
        keyspace: KeyspaceId,
        span: Span,
        limit: usize,
    ) -> Result<Page> {
        let operation = self.handle.operation();
        let scan = (self.handle.values(&operation)).scan(keyspace, &span, limit, Belief::Unchecked);
        let (rows, rest) = scan.await?;
        let digest = (rows.iter()).fold(RowsDigest::default(), |sum, row| {
            sum.with(&row.key, &row.stored)
        });
        let rows = rows.into_iter().map(|row| (row.key, row.value)).collect();
        let page = Page { rows, rest };
        self.reads.push(Read::Range {
            keyspace,
            span: page.covered(&span),
            rows: digest,
        });
        let none = Writes::new();
        Ok(page.overlay(self.writes.get(&keyspace).unwrap_or(&none), &span, limit))
    }

    /// Buffers a write. `None` deletes.
    pub fn put_in(&mut self, keyspace: KeyspaceId, key: Bytes, value: Option<Bytes>) {
        self.writes.entry(keyspace).or_default().insert(key, value);
    }

    /// Waits for the vote. Fails with a conflict if what was read no longer holds.
    pub async fn commit(self) -> Result<()> {
        if self.writes.is_empty() {
            return self.validate().await;
        }
        let operation = self.handle.operation();
        (self.handle.write(&operation, &self.reads, &self.writes)).await
    }

    /// Drops the writes. Fails with a conflict unless all the reads hold in one state, which is as
    /// recent as the handle's read mode asks.
    pub async fn validate(self) -> Result<()> {
        let (handle, operation) = (&self.handle, self.handle.operation());
        let mut route = handle.router.route(&operation);
        while !self.reads.is_empty() {
            let catalog = operation.catalog();
            (self.reads.iter()).try_for_each(|read| catalog.keyspace(read.keyspace()).map(drop))?;
            let subject = Subject::Confirms(self.reads.clone());
            let reply = route.read(subject, handle.mode(), Belief::Attested).await?;
            match reply.map(|reply| reply.answer) {
                Some(Answer::Confirms(holds)) => {
                    handle.note_verdict(!holds);
                    return holds
                        .then_some(())
                        .ok_or_else(|| AbortReason::Conflict.error());
                }
                other => route.retry_elsewhere(other.is_some()).await?,
            }
        }
        Ok(())
    }

    /// Leaves the transaction with one node, which keeps it on disk until it is decided.
    pub async fn submit(self) -> Result<SubmissionId> {
        if self.writes.is_empty() {
            return Err(Error::invalid(
                "a submitted transaction must write something",
            ));
        }
        let (handle, operation) = (&self.handle, self.handle.operation());
        let update = (handle.values(&operation))
            .seal(&self.reads, &self.writes)
            .await?;
        committer::checked_size(&update)?;
        submit::submit_durably(&handle.router, update).await
    }
}
