//! A replicated keyspace, with the calls of a local one.

use std::fmt;
use std::mem;
use std::ops::RangeBounds;
use std::sync::Arc;
use std::time::Duration;

use quorate_engine::{Batch, Result, Swap, Value};

use super::backend::Backend;
use super::iter::SharedIter;
use super::{Client, limits};
use crate::net::block_on;
use quorate_protocol::catalog::KeyspaceEntry;
use quorate_protocol::runtime::{self, SizeLimit, Span, chunks_by_size};

/// A load is sent in chunks of at most this size, each with a timeout of its own.
const LOAD_CHUNK: SizeLimit = SizeLimit {
    max_items: 4096,
    max_bytes: 4 << 20,
};

/// An ordered map that a cluster stores, with the consistency of its [`Policy`](crate::Policy).
///
/// A write is durable when it returns. If it fails, the error
/// [tells](quorate_engine::Error::may_have_happened) whether it may have happened. A call that the
/// policy lacks fails with [`Unsupported`](quorate_engine::ErrorKind::Unsupported).
///
/// ```
#[doc = include_str!("../example_cluster.txt")]
/// let fruit = client.keyspace("default")?;
/// fruit.insert("pear", "green")?;
/// fruit.insert("apple", "red")?;
///
/// assert_eq!(fruit.get("pear")?.unwrap(), "green");
/// assert_eq!(fruit.first()?.unwrap().0, "apple");
/// # Ok::<(), quorate::Error>(())
/// ```
#[derive(Clone)]
pub struct SharedKeyspace {
    pub(super) client: Client,
    /// The catalog's entry when the keyspace was opened. Only what never changes may be read from it:
    /// its id and its name.
    pub(super) entry: Arc<KeyspaceEntry>,
    pub(super) backend: Arc<Backend>,
}

impl SharedKeyspace {
    pub(super) fn new(client: Client, entry: Arc<KeyspaceEntry>, backend: Backend) -> Self {
        let backend = Arc::new(backend);
        Self {
            client,
            entry,
            backend,
        }
    }

    /// The same keyspace, through a backend with other settings.
    pub(super) fn with_backend(&self, backend: Backend) -> Self {
        debug_assert!(
            mem::discriminant(&backend) == mem::discriminant(&*self.backend),
            "a keyspace never changes its protocol"
        );
        Self::new(self.client.clone(), Arc::clone(&self.entry), backend)
    }

    /// The name under which it was created.
    pub fn name(&self) -> &str {
        &self.entry.name
    }

    /// The same keyspace, whose calls give up after `timeout`.
    #[must_use]
    pub fn with_timeout(&self, timeout: Duration) -> Self {
        let client = self.client.with_timeout(timeout);
        let backend = self.backend.with_timeout(timeout);
        Self::new(client, Arc::clone(&self.entry), backend)
    }

    /// The value of `key`, if it has one.
    ///
    /// ```
    #[doc = include_str!("../example_cluster.txt")]
    /// # let users = client.keyspace("default")?;
    /// assert_eq!(users.get("ada")?, None);
    /// users.insert("ada", "admin")?;
    /// assert_eq!(users.get("ada")?.unwrap(), "admin");
    /// # Ok::<(), quorate::Error>(())
    /// ```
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
    ///
    /// ```
    #[doc = include_str!("../example_cluster.txt")]
    /// # let users = client.keyspace("default")?;
    /// users.insert("ada", "guest")?;
    /// users.insert("ada", "admin")?;
    /// assert_eq!(users.get("ada")?.unwrap(), "admin");
    /// # Ok::<(), quorate::Error>(())
    /// ```
    pub fn insert(&self, key: impl AsRef<[u8]>, value: impl AsRef<[u8]>) -> Result<()> {
        block_on(self.insert_async(key, value))
    }

    /// The async form of [`insert`](Self::insert).
    pub async fn insert_async(&self, key: impl AsRef<[u8]>, value: impl AsRef<[u8]>) -> Result<()> {
        let (key, value) = (limits::key(key.as_ref())?, limits::value(value.as_ref())?);
        self.client.run(self.backend().put(key, Some(value))).await
    }

    /// Removes `key`, if it is there.
    ///
    /// ```
    #[doc = include_str!("../example_cluster.txt")]
    /// # let users = client.keyspace("default")?;
    /// users.insert("ada", "admin")?;
    /// users.remove("ada")?;
    /// assert!(!users.contains_key("ada")?);
    /// # Ok::<(), quorate::Error>(())
    /// ```
    pub fn remove(&self, key: impl AsRef<[u8]>) -> Result<()> {
        block_on(self.remove_async(key))
    }

    /// The async form of [`remove`](Self::remove).
    pub async fn remove_async(&self, key: impl AsRef<[u8]>) -> Result<()> {
        let key = limits::key(key.as_ref())?;
        self.client.run(self.backend().put(key, None)).await
    }

    /// Sets `key` to `new` only if it has the `expected` value. `None` stands for no value.
    /// Quorum and voting keyspaces have this call.
    ///
    /// ```
    #[doc = include_str!("../example_cluster.txt")]
    /// use quorate::Swap;
    ///
    /// # let seats = client.keyspace("default")?;
    /// assert_eq!(seats.compare_and_swap("12", None, Some(b"ada"))?, Swap::Done);
    ///
    /// let too_late = seats.compare_and_swap("12", None, Some(b"bob"))?;
    /// assert_eq!(too_late, Swap::Mismatch { current: Some("ada".into()) });
    /// # Ok::<(), quorate::Error>(())
    /// ```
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
    ///
    /// ```
    #[doc = include_str!("../example_cluster.txt")]
    /// # let mail = client.keyspace("default")?;
    /// mail.insert("inbox/7", "hello")?;
    ///
    /// let mut batch = quorate::Batch::new();
    /// batch.remove("inbox/7").insert("archive/7", "hello");
    /// mail.apply_batch(batch)?;
    /// assert_eq!(mail.first()?.unwrap().0, "archive/7");
    /// assert_eq!(mail.iter().count(), 1);
    /// # Ok::<(), quorate::Error>(())
    /// ```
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
    ///
    /// ```
    #[doc = include_str!("../example_cluster.txt")]
    /// # let squares = client.keyspace("default")?;
    /// let mut batch = quorate::Batch::new();
    /// for number in 0..100_u32 {
    ///     batch.insert(number.to_be_bytes(), (number * number).to_string());
    /// }
    /// squares.load(batch)?;
    /// assert_eq!(squares.last()?.unwrap().1, "9801");
    /// # Ok::<(), quorate::Error>(())
    /// ```
    pub fn load(&self, batch: Batch) -> Result<()> {
        block_on(self.load_async(batch))
    }

    /// The async form of [`load`](Self::load).
    pub async fn load_async(&self, batch: Batch) -> Result<()> {
        let chunks = chunks_by_size(limits::writes(batch)?, LOAD_CHUNK, |(key, value)| {
            limits::write_bytes(key, value)
        });
        for (index, chunk) in chunks.enumerate() {
            let load = self.backend().load(chunk.into_iter().collect());
            let loaded = self.client.run(load).await;
            // Earlier chunks have been written, whatever became of this one.
            loaded.map_err(|error| if index > 0 { error.in_doubt() } else { error })?;
        }
        Ok(())
    }

    /// Adds `amount` to the total of `key`, in a counter keyspace.
    ///
    /// ```
    #[doc = include_str!("../example_cluster.txt")]
    /// client.admin().create_keyspace("visits", quorate::Policy::quorum().counter(true))?;
    /// let visits = client.keyspace("visits")?;
    /// visits.add("monday", 5)?;
    /// visits.add("monday", -2)?;
    ///
    /// assert_eq!(visits.total("monday")?, 3);
    /// assert_eq!(visits.get("monday")?.unwrap(), "3");
    /// assert_eq!(visits.total("tuesday")?, 0);
    /// # Ok::<(), quorate::Error>(())
    /// ```
    pub fn add(&self, key: impl AsRef<[u8]>, amount: i64) -> Result<()> {
        block_on(self.add_async(key, amount))
    }

    /// The async form of [`add`](Self::add).
    pub async fn add_async(&self, key: impl AsRef<[u8]>, amount: i64) -> Result<()> {
        let key = limits::key(key.as_ref())?;
        self.client.run(self.backend().add(key, amount)).await
    }

    /// Saves the contexts of a monotonic or causal keyspace's sessions. Writes need no flush.
    pub fn flush(&self) -> Result<()> {
        block_on(self.flush_async())
    }

    /// The async form of [`flush`](Self::flush).
    pub async fn flush_async(&self) -> Result<()> {
        self.client.run(self.backend().flush()).await
    }

    /// Every key with its value.
    pub fn iter(&self) -> SharedIter {
        self.scan(Span::ALL)
    }

    /// The keys within `range`, with their values.
    ///
    /// ```
    #[doc = include_str!("../example_cluster.txt")]
    /// # let diary = client.keyspace("default")?;
    /// for day in ["03-01", "03-15", "04-02"] {
    ///     diary.insert(day, "")?;
    /// }
    /// let march_backwards = diary.range("03-01".."04-01").rev().map(|row| Ok(row?.0));
    /// assert_eq!(march_backwards.collect::<quorate::Result<Vec<_>>>()?, ["03-15", "03-01"]);
    /// # Ok::<(), quorate::Error>(())
    /// ```
    pub fn range<K: AsRef<[u8]>, R: RangeBounds<K>>(&self, range: R) -> SharedIter {
        self.scan(limits::span(range))
    }

    /// The keys that start with `prefix`, with their values.
    ///
    /// ```
    #[doc = include_str!("../example_cluster.txt")]
    /// # let house = client.keyspace("default")?;
    /// house.insert("door/front", "locked")?;
    /// house.insert("window/attic", "open")?;
    ///
    /// let doors = house.scan_prefix("door/").collect::<quorate::Result<Vec<_>>>()?;
    /// assert_eq!(doors.len(), 1);
    /// assert_eq!(doors[0].1, "locked");
    /// # Ok::<(), quorate::Error>(())
    /// ```
    pub fn scan_prefix(&self, prefix: impl AsRef<[u8]>) -> SharedIter {
        self.scan(limits::prefix(prefix.as_ref()))
    }

    /// The lowest key with its value.
    pub fn first(&self) -> Result<Option<(Value, Value)>> {
        self.iter().next().transpose()
    }

    /// The highest key with its value.
    pub fn last(&self) -> Result<Option<(Value, Value)>> {
        self.iter().next_back().transpose()
    }

    fn scan(&self, span: Span) -> SharedIter {
        SharedIter::new(self.client.clone(), self.backend(), span)
    }

    fn backend(&self) -> Arc<Backend> {
        Arc::clone(&self.backend)
    }
}

impl fmt::Debug for SharedKeyspace {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "SharedKeyspace({:?})", self.name())
    }
}
