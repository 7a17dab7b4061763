//! A client's half: the calls on one quorum keyspace.

mod batch;
mod commit;
pub(super) mod context;
pub(super) mod fetch;
mod finish;
pub(super) mod judge;
mod offer;
mod put;
pub(super) mod read;
mod rekey;
pub(super) mod resolve;
mod survey;
mod tidy;
mod transaction;

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::stream::{self, StreamExt};
use quorate_engine::Result;

use batch::Batches;
use context::Memory;
use read::Reading;
pub use transaction::Transaction;

use super::intent::{Guards, Seen};
use super::message::{PAGE_ROWS, Target};
use crate::ids::KeyspaceId;
use crate::runtime::{Link, Operation, Page, Span, Swap, Writes};
use crate::secrecy::Keyring;

/// A larger value gains nothing from sharing a message.
const LARGEST_BATCHED_VALUE: usize = 64 << 10;
const LOAD_CHUNK_BYTES: usize = 1 << 20;
const LOAD_CHUNKS_AT_ONCE: usize = 4;

/// Cheap to clone. Concurrent calls on clones share messages.
#[derive(Clone)]
pub struct Handle {
    link: Link,
    keyspace: KeyspaceId,
    keyring: Keyring,
    memory: Arc<Memory>,
    /// Shared only by calls with the same timeout.
    batches: Arc<Batches>,
}

impl Handle {
    pub fn new(link: Link, keyspace: KeyspaceId, keyring: Keyring) -> Self {
        Self {
            link,
            keyspace,
            keyring,
            memory: Arc::default(),
            batches: Arc::default(),
        }
    }

    #[must_use]
    pub fn with_timeout(&self, timeout: Duration) -> Self {
        let mut handle = self.clone();
        if timeout != self.link.timeout() {
            (handle.link, handle.batches) = (self.link.with_timeout(timeout), Arc::default());
        }
        handle
    }

    pub async fn get(&self, key: Bytes) -> Result<Option<Bytes>> {
        Ok(self.find(&self.operation(), &key).await?.1)
    }

    /// Each row is linearizable by itself. Only a transaction sees them all at one instant.
    pub async fn scan(&self, span: Span, limit: usize) -> Result<Page> {
        if span.is_empty() {
            return Ok(Page::default());
        }
        let target = Target::Span {
            span: span.clone(),
            limit,
        };
        let Reading { found, through } = self.read(&self.operation(), &target).await?;
        let rows = found
            .into_iter()
            .filter_map(|found| Some((found.key, found.value?)));
        Ok(Page {
            rows: rows.collect(),
            rest: through.map(|key| span.after(key)),
        })
    }

    pub async fn put(&self, key: Bytes, value: Option<Bytes>) -> Result<()> {
        let operation = self.operation();
        if value
            .as_ref()
            .is_none_or(|value| value.len() <= LARGEST_BATCHED_VALUE)
        {
            let entry = offer::prepare(&operation, &self.memory).await?.entry;
            let cipher = self.keyring.sealer(&operation, &entry).await?;
            let sealed = value.clone().map(|value| cipher.seal(&key, value));
            if self
                .put_in_batch(key.clone(), cipher.epoch(), sealed)
                .await?
            {
                return Ok(());
            }
            // The batch may have met a newer catalog.
            if self.link.catalog().epoch > operation.catalog().epoch {
                operation.retry().await?;
            }
        }
        // Boxed, so that the usual put has a small future.
        Box::pin(put::put(
            &operation,
            &self.memory,
            &self.keyring,
            [(key, value)].into(),
        ))
        .await
    }

    /// Writes each key once, in no particular order and not atomically.
    pub async fn load(&self, writes: Writes) -> Result<()> {
        let mut chunks = Vec::<Writes>::new();
        let mut size_bytes = 0;
        for (key, value) in writes {
            let row_bytes = key.len() + value.as_ref().map_or(0, Bytes::len);
            size_bytes += row_bytes;
            match chunks.last_mut() {
                Some(chunk) if size_bytes <= LOAD_CHUNK_BYTES && chunk.len() < PAGE_ROWS => {
                    chunk.insert(key, value);
                }
                _ => {
                    chunks.push([(key, value)].into());
                    size_bytes = row_bytes;
                }
            }
        }
        let has_several = chunks.len() > 1;
        let write = |chunk| async move {
            put::put(&self.operation(), &self.memory, &self.keyring, chunk).await
        };
        let mut outcomes = stream::iter(chunks)
            .map(write)
            .buffer_unordered(LOAD_CHUNKS_AT_ONCE);
        while let Some(outcome) = outcomes.next().await {
            outcome.map_err(|error| if has_several { error.in_doubt() } else { error })?;
        }
        Ok(())
    }

    pub async fn compare_and_swap(
        &self,
        key: Bytes,
        expected: Option<Bytes>,
        new: Option<Bytes>,
    ) -> Result<Swap> {
        let operation = self.operation();
        let writes = Writes::from([(key.clone(), new)]);
        for pass in 0_u32.. {
            let (seen, current) = self.find(&operation, &key).await?;
            if current != expected {
                return Ok(Swap::Mismatch(current));
            }
            let guards = Guards {
                keys: [(key.clone(), seen)].into(),
                spans: Vec::new(),
            };
            if commit::commit(&operation, &self.memory, &self.keyring, &writes, &guards).await? {
                return Ok(Swap::Done);
            }
            if pass > 0 {
                operation.retry().await?;
            }
        }
        Err(operation.unavailable())
    }

    pub async fn apply_batch(&self, writes: Writes) -> Result<()> {
        let (operation, guards) = (self.operation(), Guards::default());
        while !writes.is_empty()
            && !commit::commit(&operation, &self.memory, &self.keyring, &writes, &guards).await?
        {
            operation.retry().await?;
        }
        Ok(())
    }

    pub fn begin(&self) -> Transaction {
        Transaction::new(self.clone())
    }

    fn operation(&self) -> Operation {
        self.link.operation(self.keyspace)
    }

    async fn read(&self, operation: &Operation, target: &Target) -> Result<Reading> {
        Box::pin(read::read(operation, &self.memory, &self.keyring, target)).await
    }

    async fn find(&self, operation: &Operation, key: &Bytes) -> Result<(Seen, Option<Bytes>)> {
        match self.get_in_batch(key.clone()).await {
            Some((seen, None)) => return Ok((seen, None)),
            Some((seen, Some((key_epoch, sealed)))) => {
                let cipher = self.keyring.cipher(operation, &*operation.entry()?).await?;
                if let Ok(value) = cipher.open(key, key_epoch, sealed) {
                    return Ok((seen, Some(value)));
                }
            }
            None => {}
        }
        let mut reading = self
            .read(operation, &Target::Keys(vec![key.clone()]))
            .await?;
        let found = reading.found.pop().map(|found| (found.seen, found.value));
        Ok(found.unwrap_or_default())
    }
}
