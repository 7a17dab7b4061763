//! A client's half: the calls on one quorum keyspace.
//!
//! | Modules | Job |
//! |---|---|
//! | `state`, `attempt`, `replies` | what a caller remembers, and its fanouts |
//! | `views`, `reconcile`, `fetch`, `read` | a read: ask, find each key's newest row, get its value |
//! | `prepare`, `put`, `commit` | a write: bring an intent to the nodes, then commit it |
//! | `acceptors`, `finish`, `resolve`, `abandoned` | Paxos on an intent's outcome |
//! | `batch`, `transaction`, `rekey` | built on those, for [`Handle`] |
//!
//! A node's background task is a client too, and uses the modules that are `pub(super)`.

mod abandoned;
pub(super) mod acceptors;
pub(super) mod attempt;
mod batch;
mod commit;
pub(super) mod fetch;
mod finish;
mod prepare;
mod put;
pub(super) mod read;
pub(super) mod reconcile;
mod rekey;
pub(super) mod replies;
pub(super) mod resolve;
pub(super) mod state;
mod transaction;
mod views;

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::stream::{self, StreamExt};
use quorate_engine::Result;

use batch::{Batches, Put};
use read::FoundPage;
use state::CallerState;
pub use transaction::Transaction;

use super::intent::{ReadSet, Seen};
use super::message::{PAGE_ROWS, Target};
use crate::ids::KeyspaceId;
use crate::runtime::{Link, Operation, Page, SizeLimit, Span, Swap, Writes, chunks_by_size};
use crate::secrecy::Keyring;

/// A larger value gains nothing from sharing a message.
const MAX_BATCHED_VALUE_BYTES: usize = 64 << 10;
const LOAD_CHUNK: SizeLimit = SizeLimit {
    max_items: PAGE_ROWS,
    max_bytes: 1 << 20,
};
const LOAD_CHUNKS_AT_ONCE: usize = 4;
const RESOLVER_POLL: Duration = Duration::from_millis(10);

/// One caller's access to one keyspace. Cheap to clone.
///
/// Concurrent calls on clones share messages.
#[derive(Clone)]
pub struct Handle {
    link: Link,
    keyspace: KeyspaceId,
    keyring: Keyring,
    state: Arc<CallerState>,
    /// Shared only by calls with the same timeout.
    batches: Arc<Batches>,
}

impl Handle {
    /// Sends nothing. `keyring` is used only if the keyspace is secret.
    pub fn new(link: Link, keyspace: KeyspaceId, keyring: Keyring) -> Self {
        let state = Arc::new(CallerState::for_client(abandoned::spawn_resolver));
        Self {
            batches: Batches::new(&link, keyspace, &state),
            link,
            keyspace,
            keyring,
            state,
        }
    }

    /// A clone whose calls give up after `timeout`.
    #[must_use]
    pub fn with_timeout(&self, timeout: Duration) -> Self {
        let mut handle = self.clone();
        if timeout != self.link.timeout() {
            handle.link = self.link.with_timeout(timeout);
            handle.batches = Batches::new(&handle.link, self.keyspace, &self.state);
        }
        handle
    }

    /// A linearizable read.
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
        let page = self.read(&self.operation(), &target).await?;
        Ok(page.into_page(&span))
    }

    /// A linearizable write, applied at most once. `None` deletes.
    pub async fn put(&self, key: Bytes, value: Option<Bytes>) -> Result<()> {
        let operation = self.operation();
        if value
            .as_ref()
            .is_none_or(|value| value.len() <= MAX_BATCHED_VALUE_BYTES)
        {
            let entry = prepare::begin_write(&operation, &self.state).await?.entry;
            let cipher = self.keyring.sealer(&operation, &entry).await?;
            let put = Put {
                key: key.clone(),
                key_epoch: cipher.epoch(),
                sealed: value.clone().map(|value| cipher.seal(&key, value)),
            };
            if self.batches.put(&operation, put).await? {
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
            &self.state,
            &self.keyring,
            [(key, value)].into(),
        ))
        .await
    }

    /// Writes each key once, in no particular order and not atomically.
    pub async fn load(&self, writes: Writes) -> Result<()> {
        let row_bytes = |(key, value): &(Bytes, Option<Bytes>)| {
            key.len() + value.as_ref().map_or(0, Bytes::len)
        };
        let chunks = chunks_by_size(writes, LOAD_CHUNK, row_bytes);
        let chunks: Vec<_> = chunks.map(Writes::from_iter).collect();
        let has_several = chunks.len() > 1;
        let write = |chunk| async move {
            put::put(&self.operation(), &self.state, &self.keyring, chunk).await
        };
        let mut outcomes = stream::iter(chunks)
            .map(write)
            .buffer_unordered(LOAD_CHUNKS_AT_ONCE);
        while let Some(outcome) = outcomes.next().await {
            outcome.map_err(|error| if has_several { error.in_doubt() } else { error })?;
        }
        Ok(())
    }

    /// Writes `new` only if the key holds `expected`. `None` stands for no value in both.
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
            let read_set = ReadSet {
                keys: [(key.clone(), seen)].into(),
                spans: Vec::new(),
            };
            if commit::commit(&operation, &self.state, &self.keyring, &writes, &read_set).await? {
                return Ok(Swap::Done);
            }
            if pass > 0 {
                operation.retry().await?;
            }
        }
        Err(operation.unavailable())
    }

    /// Applies all of `writes` at one instant, or none.
    pub async fn apply_batch(&self, writes: Writes) -> Result<()> {
        let (operation, read_set) = (self.operation(), ReadSet::default());
        while !writes.is_empty()
            && !commit::commit(&operation, &self.state, &self.keyring, &writes, &read_set).await?
        {
            operation.retry().await?;
        }
        Ok(())
    }

    /// Starts an optimistic transaction. Nothing is locked until it commits.
    pub fn begin(&self) -> Transaction {
        Transaction::new(self.clone())
    }

    /// Resolves the abandoned intents that the nodes hold. Needed only if nodes may be Byzantine.
    pub async fn resolve_abandoned(&self) -> Result<()> {
        abandoned::resolve_abandoned(&self.operation(), &self.state).await
    }

    /// Lets a process that is about to exit finish resolving other clients' abandoned intents,
    /// if a call has started that in the background.
    pub async fn wait_for_resolver(&self) {
        let operation = self.operation();
        while self.state.resolver.is_running() && !operation.time_left().is_zero() {
            self.link.sleep(RESOLVER_POLL).await;
        }
    }

    fn operation(&self) -> Operation {
        self.link.operation(self.keyspace)
    }

    async fn read(&self, operation: &Operation, target: &Target) -> Result<FoundPage> {
        Box::pin(read::read(operation, &self.state, &self.keyring, target)).await
    }

    /// Reads one key: in a batch if that settles it, and otherwise alone.
    async fn find(&self, operation: &Operation, key: &Bytes) -> Result<(Seen, Option<Bytes>)> {
        match self.batches.get(operation, key.clone()).await? {
            Some((seen, None)) => return Ok((seen, None)),
            Some((seen, Some((key_epoch, sealed)))) => {
                let cipher = self.keyring.cipher(operation, &*operation.entry()?).await?;
                if let Ok(value) = cipher.open(key, key_epoch, sealed) {
                    return Ok((seen, Some(value)));
                }
            }
            None => {}
        }
        let mut page = self
            .read(operation, &Target::Keys(vec![key.clone()]))
            .await?;
        let found = page.found.pop().map(|found| (found.seen, found.value));
        Ok(found.unwrap_or_default())
    }
}
