//! A transaction runs at the client against one node's copy, and is checked when it commits.
//!
//! Its reads are not attested, nor need they be of one state: if any is false or out of date, it
//! aborts. Act on what it read only once it has committed or been validated.

use std::collections::BTreeMap;

use bytes::Bytes;
use quorate_engine::{Error, Result};

use super::ask::{Belief, Route};
use super::{Handle, combine};
use crate::ids::KeyspaceId;
use crate::runtime::{Page, Span, Writes};
use crate::voting::query::{Answer, Subject};
use crate::voting::submission::{AbortReason, Read, RowsDigest, SubmissionId};

pub struct Transaction {
    handle: Handle,
    reads: Vec<Read>,
    seen: BTreeMap<(KeyspaceId, Bytes), Option<Bytes>>,
    writes: BTreeMap<KeyspaceId, Writes>,
}

impl Handle {
    pub fn begin(&self) -> Transaction {
        Transaction {
            handle: self.clone(),
            reads: Vec::new(),
            seen: BTreeMap::new(),
            writes: BTreeMap::new(),
        }
    }
}

impl Transaction {
    pub fn handle(&self) -> &Handle {
        &self.handle
    }

    pub async fn get(&mut self, key: Bytes) -> Result<Option<Bytes>> {
        self.get_in(self.handle.keyspace, key).await
    }

    pub async fn scan(&mut self, span: Span, limit: usize) -> Result<Page> {
        self.scan_in(self.handle.keyspace, span, limit).await
    }

    pub fn put(&mut self, key: Bytes, value: Option<Bytes>) {
        self.put_in(self.handle.keyspace, key, value);
    }

    pub async fn get_in(&mut self, keyspace: KeyspaceId, key: Bytes) -> Result<Option<Bytes>> {
        let written = self.writes.get(&keyspace).and_then(|own| own.get(&key));
        if let Some(value) = written.or(self.seen.get(&(keyspace, key.clone()))) {
            return Ok(value.clone());
        }
        let (handle, operation) = (&self.handle, self.handle.operation());
        let row = handle.read_key(
            &operation,
            keyspace,
            key.clone(),
            handle.mode(),
            Belief::Unchecked,
        );
        let (stored, value) = row.await?.map(|row| (row.stored, row.value)).unzip();
        (self.reads).push(Read::key(keyspace, key.clone(), stored.as_ref()));
        self.seen.insert((keyspace, key), value.clone());
        Ok(value)
    }

    pub async fn scan_in(
        &mut self,
        keyspace: KeyspaceId,
        span: Span,
        limit: usize,
    ) -> Result<Page> {
        let operation = self.handle.operation();
        let range = (keyspace, &span, limit);
        let (rows, mut rest) =
            (self.handle.read_rows(&operation, range, Belief::Unchecked)).await?;
        let covered = match rows.last().filter(|_| rest.is_some()) {
            Some(last) => span.through(last.key.clone()),
            None => span.clone(),
        };
        let digest = (rows.iter()).fold(RowsDigest::default(), |sum, row| {
            sum.with(&row.key, &row.stored)
        });
        let mut merged: Writes = rows
            .into_iter()
            .map(|row| (row.key, Some(row.value)))
            .collect();
        if let Some(own) = self.writes.get(&keyspace).filter(|_| !covered.is_empty()) {
            let own = own.range::<[u8], _>(covered.bounds());
            merged.extend(own.map(|(key, value)| (key.clone(), value.clone())));
        }
        self.reads.push(Read::Range {
            keyspace,
            span: covered,
            rows: digest,
        });
        let live = merged
            .into_iter()
            .filter_map(|(key, value)| Some((key, value?)));
        let mut rows: Vec<_> = live.collect();
        if span.reverse {
            rows.reverse();
        }
        if rows.len() > limit.max(1) {
            rows.truncate(limit.max(1));
            rest = rows.last().map(|(key, _)| span.after(key.clone()));
        }
        Ok(Page { rows, rest })
    }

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
        let mut route = Route::new(handle, &operation);
        while !self.reads.is_empty() {
            let catalog = operation.catalog();
            (self.reads.iter()).try_for_each(|read| catalog.keyspace(read.keyspace()).map(drop))?;
            let subject = Subject::Confirms(self.reads.clone());
            let reply = route.read(subject, handle.mode(), Belief::Attested).await?;
            match reply.map(|reply| reply.answer) {
                Some(Answer::Confirms(holds)) => {
                    handle.note_ending(!holds);
                    return holds
                        .then_some(())
                        .ok_or_else(|| AbortReason::Conflict.error());
                }
                other => route.retry_elsewhere(other.is_some()).await?,
            }
        }
        Ok(())
    }

    /// Leaves the transaction with one node, which sees it through even if it restarts.
    pub async fn submit(self) -> Result<SubmissionId> {
        if self.writes.is_empty() {
            return Err(Error::invalid(
                "a submitted transaction must write something",
            ));
        }
        let (handle, operation) = (&self.handle, self.handle.operation());
        let update = handle.seal(&operation, &self.reads, &self.writes).await?;
        combine::size_of(&update)?;
        handle.entrust(update).await
    }
}
