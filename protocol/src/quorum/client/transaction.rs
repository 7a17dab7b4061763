//! An optimistic transaction: it notes what it reads, and buffers what it writes.

use std::collections::BTreeMap;

use bytes::Bytes;
use quorate_engine::{Error, ErrorKind, Result};

use super::Handle;
use super::commit::{commit, validate};
use crate::quorum::intent::{Guards, Seen};
use crate::quorum::message::Target;
use crate::runtime::{Page, Span, Writes};

/// Its reads may be of different instants, in which case it will not commit.
pub struct Transaction {
    handle: Handle,
    guards: Guards,
    writes: Writes,
}

impl Transaction {
    pub(super) fn new(handle: Handle) -> Self {
        Self {
            handle,
            guards: Guards::default(),
            writes: Writes::new(),
        }
    }

    pub async fn get(&mut self, key: Bytes) -> Result<Option<Bytes>> {
        if let Some(value) = self.writes.get(&key) {
            return Ok(value.clone());
        }
        let (seen, value) = self.handle.find(&self.handle.operation(), &key).await?;
        self.note(key, seen)?;
        Ok(value)
    }

    pub async fn scan(&mut self, span: Span, limit: usize) -> Result<Page> {
        if span.is_empty() {
            return Ok(Page::default());
        }
        let target = Target::Span {
            span: span.clone(),
            limit,
        };
        let reading = self.handle.read(&self.handle.operation(), &target).await?;
        let mut through = reading.through;
        let covered = through
            .clone()
            .map_or(span.clone(), |key| span.through(key));
        let mut merged = BTreeMap::new();
        for found in reading.found {
            self.note(found.key.clone(), found.seen)?;
            merged.insert(found.key, found.value);
        }
        let own = self.writes.range::<[u8], _>(covered.bounds());
        merged.extend(own.map(|(key, value)| (key.clone(), value.clone())));
        self.guards.spans.push(covered);
        let mut rows: Vec<_> = (merged.into_iter())
            .filter_map(|(key, value)| Some((key, value?)))
            .collect();
        if span.reverse {
            rows.reverse();
        }
        if rows.len() > limit.max(1) {
            rows.truncate(limit.max(1));
            through = rows.last().map(|(key, _)| key.clone());
        }
        let rest = through.map(|key| span.after(key));
        Ok(Page { rows, rest })
    }

    pub fn put(&mut self, key: Bytes, value: Option<Bytes>) {
        self.writes.insert(key, value);
    }

    /// Fails with [`ErrorKind::Conflict`], having changed nothing, if what it read has changed.
    pub async fn commit(self) -> Result<()> {
        if self.writes.is_empty() {
            return self.validate().await;
        }
        let Handle {
            memory, keyring, ..
        } = &self.handle;
        let operation = self.handle.operation();
        let is_done = commit(&operation, memory, keyring, &self.writes, &self.guards).await?;
        is_done.then_some(()).ok_or_else(conflict)
    }

    /// Drops the writes, and fails with a conflict unless the reads were of one instant.
    pub async fn validate(self) -> Result<()> {
        let is_one_read = self.guards.keys.len() <= 1 && self.guards.spans.is_empty();
        let operation = self.handle.operation();
        let is_valid =
            is_one_read || validate(&operation, &self.handle.memory, &self.guards).await?;
        is_valid.then_some(()).ok_or_else(conflict)
    }

    fn note(&mut self, key: Bytes, seen: Seen) -> Result<()> {
        match self.guards.seen(&key) {
            Some(before) if before != seen && (before.live || seen.live) => Err(conflict()),
            Some(_) => Ok(()),
            None => {
                self.guards.keys.insert(key, seen);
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
