//! A replicated keyspace, with the calls of a local one.

use std::any::Any;
use std::fmt;
use std::ops::RangeBounds;
use std::sync::Arc;
use std::time::Duration;

use quorate_engine::{Batch, Result, Swap, Value};

use super::backend::{Backend, unsupported};
use super::{Client, SharedIter, limits};
use crate::net::block_on;
use quorate_protocol::catalog::KeyspaceEntry;
use quorate_protocol::runtime::{self, Page, Span, Writes};

/// A load is sent in parts of at most this size, each with a timeout of its own.
const LOAD_BYTES: usize = 4 << 20;
const LOAD_ROWS: usize = 4096;

/// An ordered map that a cluster stores, under the promise of its policy.
///
/// A write is durable when it returns. If it fails, the error
/// [tells](quorate_engine::Error::may_have_happened) whether it may have happened.
#[derive(Clone)]
pub struct SharedKeyspace {
    pub(super) client: Client,
    /// As it was when the keyspace was opened.
    pub(super) entry: Arc<KeyspaceEntry>,
    pub(super) backend: Arc<dyn Backend>,
}

impl SharedKeyspace {
    pub(super) fn new(
        client: Client,
        entry: Arc<KeyspaceEntry>,
        backend: Arc<dyn Backend>,
    ) -> Self {
        Self {
            client,
            entry,
            backend,
        }
    }

    /// The name under which it was created.
    pub fn name(&self) -> &str {
        &self.entry.name
    }

    /// The same keyspace, whose calls give up after `timeout`.
    #[must_use]
    pub fn with_timeout(&self, timeout: Duration) -> Self {
        let (client, backend) = (
            self.client.with_timeout(timeout),
            self.backend.with_timeout(timeout),
        );
        Self::new(client, Arc::clone(&self.entry), backend)
    }

    /// The value of `key`, if it has one.
    pub fn get(&self, key: impl AsRef<[u8]>) -> Result<Option<Value>> {
        block_on(self.get_async(key))
    }

    /// The async form of [`get`](Self::get).
    pub async fn get_async(&self, key: impl AsRef<[u8]>) -> Result<Option<Value>> {
        let get = self.backend().get(limits::key(key.as_ref())?);
        Ok(self.client.run(get).await?.map(|value| value[..].into()))
    }

    /// Whether `key` has a value.
    pub fn contains_key(&self, key: impl AsRef<[u8]>) -> Result<bool> {
        Ok(self.get(key)?.is_some())
    }

    /// Sets `key` to `value`.
    pub fn insert(&self, key: impl AsRef<[u8]>, value: impl AsRef<[u8]>) -> Result<()> {
        block_on(self.insert_async(key, value))
    }

    /// The async form of [`insert`](Self::insert).
    pub async fn insert_async(&self, key: impl AsRef<[u8]>, value: impl AsRef<[u8]>) -> Result<()> {
        let (key, value) = (limits::key(key.as_ref())?, limits::value(value.as_ref())?);
        self.client.run(self.backend().put(key, Some(value))).await
    }

    /// Removes `key`, if it is there.
    pub fn remove(&self, key: impl AsRef<[u8]>) -> Result<()> {
        block_on(self.remove_async(key))
    }

    /// The async form of [`remove`](Self::remove).
    pub async fn remove_async(&self, key: impl AsRef<[u8]>) -> Result<()> {
        let key = limits::key(key.as_ref())?;
        self.client.run(self.backend().put(key, None)).await
    }

    /// Sets `key` to `new` only if it has the `expected` value. `None` stands for no value.
    pub fn compare_and_swap(
        &self,
        key: impl AsRef<[u8]>,
        expected: Option<&[u8]>,
        new: Option<&[u8]>,
    ) -> Result<Swap> {
        block_on(self.compare_and_swap_async(key, expected, new))
    }

    /// The async form of [`compare_and_swap`](Self::compare_and_swap).
    pub async fn compare_and_swap_async(
        &self,
        key: impl AsRef<[u8]>,
        expected: Option<&[u8]>,
        new: Option<&[u8]>,
    ) -> Result<Swap> {
        let [expected, new] = [expected, new].map(|value| value.map(limits::value).transpose());
        let swap = self
            .backend()
            .compare_and_swap(limits::key(key.as_ref())?, expected?, new?);
        Ok(match self.client.run(swap).await? {
            runtime::Swap::Done => Swap::Done,
            runtime::Swap::Mismatch(current) => Swap::Mismatch {
                current: current.map(|value| value[..].into()),
            },
        })
    }

    /// Applies all of a batch's writes or none. They may add up to 65 MiB.
    pub fn apply_batch(&self, batch: Batch) -> Result<()> {
        block_on(self.apply_batch_async(batch))
    }

    /// The async form of [`apply_batch`](Self::apply_batch).
    pub async fn apply_batch_async(&self, batch: Batch) -> Result<()> {
        let writes = limits::writes(batch)?;
        let sizes = writes
            .iter()
            .map(|(key, value)| limits::write_bytes(key, value));
        limits::check_atomic("batch", sizes.sum())?;
        self.client.run(self.backend().apply_batch(writes)).await
    }

    /// Applies a batch of any size as fast as it can, and not atomically: others may see a part of
    /// it, and a failure may leave a part.
    pub fn load(&self, batch: Batch) -> Result<()> {
        block_on(self.load_async(batch))
    }

    /// The async form of [`load`](Self::load).
    pub async fn load_async(&self, batch: Batch) -> Result<()> {
        let mut writes = limits::writes(batch)?.into_iter().peekable();
        let mut has_begun = false;
        while writes.peek().is_some() {
            let (mut part, mut part_bytes) = (Writes::new(), 0);
            while part.len() < LOAD_ROWS
                && let Some((key, value)) = writes.next_if(|(key, value)| {
                    part_bytes += limits::write_bytes(key, value);
                    part.is_empty() || part_bytes <= LOAD_BYTES
                })
            {
                part.insert(key, value);
            }
            let loaded = self.client.run(self.backend().load(part)).await;
            loaded.map_err(|error| if has_begun { error.in_doubt() } else { error })?;
            has_begun = true;
        }
        Ok(())
    }

    /// Adds `amount` to the total of `key`, in a counter keyspace.
    pub fn add(&self, key: impl AsRef<[u8]>, amount: i64) -> Result<()> {
        block_on(self.add_async(key, amount))
    }

    /// The async form of [`add`](Self::add).
    pub async fn add_async(&self, key: impl AsRef<[u8]>, amount: i64) -> Result<()> {
        let key = limits::key(key.as_ref())?;
        self.client.run(self.backend().add(key, amount)).await
    }

    /// Saves the session's context, in a monotonic or causal keyspace. Writes need no flush.
    pub fn flush(&self) -> Result<()> {
        block_on(self.flush_async())
    }

    /// The async form of [`flush`](Self::flush).
    pub async fn flush_async(&self) -> Result<()> {
        self.client.run(self.backend().flush()).await
    }

    /// Every key with its value.
    pub fn iter(&self) -> SharedIter {
        SharedIter::new(self.clone(), Span::ALL)
    }

    /// The keys within `range`, with their values.
    pub fn range<K: AsRef<[u8]>, R: RangeBounds<K>>(&self, range: R) -> SharedIter {
        SharedIter::new(self.clone(), limits::span(range))
    }

    /// The keys that start with `prefix`, with their values.
    pub fn scan_prefix(&self, prefix: impl AsRef<[u8]>) -> SharedIter {
        SharedIter::new(self.clone(), limits::prefix(prefix.as_ref()))
    }

    /// The lowest key with its value.
    pub fn first(&self) -> Result<Option<(Value, Value)>> {
        self.iter().next().transpose()
    }

    /// The highest key with its value.
    pub fn last(&self) -> Result<Option<(Value, Value)>> {
        self.iter().next_back().transpose()
    }

    pub(super) async fn page(&self, span: Span, limit: usize) -> Result<Page> {
        self.client.run(self.backend().scan(span, limit)).await
    }

    /// One protocol's handle, for a call that only it has.
    pub(super) fn handle<H: Backend>(&self, call: &str, offered_by: &str) -> Result<&H> {
        let backend: &dyn Any = &*self.backend;
        backend
            .downcast_ref()
            .ok_or_else(|| unsupported(call, offered_by))
    }

    fn backend(&self) -> Arc<dyn Backend> {
        Arc::clone(&self.backend)
    }
}

impl fmt::Debug for SharedKeyspace {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "SharedKeyspace({:?})", self.name())
    }
}
