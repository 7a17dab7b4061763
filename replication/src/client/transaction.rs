//! Transactions within one quorum or voting keyspace.

use std::cell::Cell;
use std::marker::PhantomData;
use std::ops::RangeBounds;

use quorate_engine::{Error, Result, Value};

use super::keyspace::SharedKeyspace;
use super::limits;
use super::tx_core::{TxCore, run_transaction};
use crate::net::block_on;

/// Reads and writes that take effect together. See [`SharedKeyspace::transaction`].
pub struct SharedTransaction {
    core: TxCore,
    keyspace: SharedKeyspace,
    /// The public API promises `Send`, and not `Sync`.
    not_sync: PhantomData<Cell<()>>,
}

impl SharedKeyspace {
    /// Runs `body` as a serializable transaction on this keyspace, and returns its result.
    ///
    /// After a conflict `body` runs again, so it should have no other effects. If it returns an
    /// error, nothing is written. Quorum and voting keyspaces have transactions.
    ///
    /// ```
    #[doc = include_str!("../example_cluster.txt")]
    /// use std::error::Error;
    ///
    /// # let seats = client.keyspace("default")?;
    /// let book = |name: &str| -> Result<usize, Box<dyn Error>> {
    ///     seats.transaction(|tx| {
    ///         let taken = tx.scan_prefix("seat/")?.len();
    ///         if taken == 2 {
    ///             return Err("sold out".into());
    ///         }
    ///         tx.insert(format!("seat/{taken}"), name)?;
    ///         Ok(taken)
    ///     })
    /// };
    /// assert_eq!(book("ada").unwrap(), 0);
    /// assert_eq!(book("bob").unwrap(), 1);
    /// assert_eq!(book("eve").unwrap_err().to_string(), "sold out");
    /// # Ok::<(), quorate::Error>(())
    /// ```
    pub fn transaction<T, E: From<Error>>(
        &self,
        mut body: impl FnMut(&mut SharedTransaction) -> Result<T, E>,
    ) -> Result<T, E> {
        block_on(self.transaction_async(async |transaction| body(transaction)))
    }

    /// The async form of [`transaction`](Self::transaction).
    ///
    /// ```no_run
    /// # async fn archive(mail: quorate::SharedKeyspace) -> quorate::Result<()> {
    /// mail.transaction_async(async |tx| {
    ///     let letter = tx.get_async("inbox/7").await?;
    ///     tx.insert("archive/7", letter.unwrap_or_default())?;
    ///     tx.remove("inbox/7")
    /// })
    /// .await
    /// # }
    /// ```
    pub async fn transaction_async<T, E: From<Error>>(
        &self,
        body: impl AsyncFnMut(&mut SharedTransaction) -> Result<T, E>,
    ) -> Result<T, E> {
        let operation = self.client.link.operation(self.entry.id);
        let begin = || {
            Ok(SharedTransaction {
                core: TxCore::within(self)?,
                keyspace: self.clone(),
                not_sync: PhantomData,
            })
        };
        run_transaction(&self.client, operation, begin, |tx| tx.core, body).await
    }
}

impl SharedTransaction {
    /// The value of `key`, with this transaction's own writes applied.
    pub fn get(&mut self, key: impl AsRef<[u8]>) -> Result<Option<Value>> {
        block_on(self.get_async(key))
    }

    /// The async form of [`get`](Self::get).
    pub async fn get_async(&mut self, key: impl AsRef<[u8]>) -> Result<Option<Value>> {
        let key = limits::key(key.as_ref())?;
        self.core.get(&self.keyspace, key).await
    }

    /// All rows of a range. A key that another transaction adds to it (a phantom) is a conflict.
    pub fn range<K: AsRef<[u8]>>(
        &mut self,
        range: impl RangeBounds<K>,
    ) -> Result<Vec<(Value, Value)>> {
        block_on(self.range_async(range))
    }

    /// The async form of [`range`](Self::range).
    pub async fn range_async<K: AsRef<[u8]>>(
        &mut self,
        range: impl RangeBounds<K>,
    ) -> Result<Vec<(Value, Value)>> {
        self.core.rows(&self.keyspace, limits::span(range)).await
    }

    /// All rows whose keys start with `prefix`.
    pub fn scan_prefix(&mut self, prefix: impl AsRef<[u8]>) -> Result<Vec<(Value, Value)>> {
        block_on(self.scan_prefix_async(prefix))
    }

    /// The async form of [`scan_prefix`](Self::scan_prefix).
    pub async fn scan_prefix_async(
        &mut self,
        prefix: impl AsRef<[u8]>,
    ) -> Result<Vec<(Value, Value)>> {
        self.core
            .rows(&self.keyspace, limits::prefix(prefix.as_ref()))
            .await
    }

    /// Sets `key` to `value` when the transaction commits.
    pub fn insert(&mut self, key: impl AsRef<[u8]>, value: impl AsRef<[u8]>) -> Result<()> {
        let (key, value) = (limits::key(key.as_ref())?, limits::value(value.as_ref())?);
        self.core.put(&self.keyspace, key, Some(value))
    }

    /// Removes `key` when the transaction commits.
    pub fn remove(&mut self, key: impl AsRef<[u8]>) -> Result<()> {
        self.core
            .put(&self.keyspace, limits::key(key.as_ref())?, None)
    }
}
