//! Transactions across voting keyspaces: ones that wait for the vote, and ones that do not.

use std::ops::RangeBounds;

use quorate_engine::{Error, Result, Value};

use super::submitted::TransactionHandle;
use crate::client::backend::Attempt;
use crate::client::keyspace::SharedKeyspace;
use crate::client::tx_core::{TxCore, run_transaction};
use crate::client::{Client, limits};
use crate::net::block_on;

/// Reads and writes in any voting keyspaces that take effect together. See [`Client::transaction`].
///
/// The first keyspace that it uses sets its read mode, tolerance and timeout.
pub struct VotingTransaction {
    core: TxCore,
}

impl Client {
    /// Runs `body` as a serializable transaction across voting keyspaces, and waits for its vote.
    ///
    /// After a conflict `body` runs again, so it should have no other effects. If it returns an
    /// error, nothing is written. What it reads is checked only when it ends.
    ///
    /// ```
    #[doc = include_str!("../../example_cluster.txt")]
    /// # client.admin().create_keyspace("stock", quorate::Policy::voting())?;
    /// # client.admin().create_keyspace("orders", quorate::Policy::voting())?;
    /// let (stock, orders) = (client.keyspace("stock")?, client.keyspace("orders")?);
    /// stock.insert("bolts", "40")?;
    ///
    /// client.transaction(|tx| {
    ///     let bolts = tx.get(&stock, "bolts")?.unwrap_or_default();
    ///     tx.remove(&stock, "bolts")?;
    ///     tx.insert(&orders, "order/1", bolts)
    /// })?;
    /// assert_eq!(stock.get("bolts")?, None);
    /// assert_eq!(orders.get("order/1")?.unwrap(), "40");
    /// # Ok::<(), quorate::Error>(())
    /// ```
    pub fn transaction<T, E: From<Error>>(
        &self,
        mut body: impl FnMut(&mut VotingTransaction) -> Result<T, E>,
    ) -> Result<T, E> {
        block_on(self.transaction_async(async |transaction| body(transaction)))
    }

    /// The async form of [`transaction`](Self::transaction).
    pub async fn transaction_async<T, E: From<Error>>(
        &self,
        body: impl AsyncFnMut(&mut VotingTransaction) -> Result<T, E>,
    ) -> Result<T, E> {
        let operation = self.link.cluster_operation();
        let begin = || Ok(VotingTransaction::new(self));
        run_transaction(self, operation, begin, |tx| tx.core, body).await
    }

    /// Runs `body` once, and returns as soon as one node has the transaction on its disk.
    ///
    /// That node keeps putting it to the vote, across restarts and partitions. The handle tells
    /// whether it committed, or aborted because something that it read was changed first.
    ///
    /// ```
    #[doc = include_str!("../../example_cluster.txt")]
    /// # client.admin().create_keyspace("jobs", quorate::Policy::voting())?;
    /// let jobs = client.keyspace("jobs")?;
    /// let claim = client.submit(|tx| {
    ///     tx.get(&jobs, "pump-7")?; // The claim aborts if another one changes this first.
    ///     tx.insert(&jobs, "pump-7", "van")
    /// })?;
    /// assert_eq!(claim.wait()?, quorate::TransactionStatus::Committed);
    /// # Ok::<(), quorate::Error>(())
    /// ```
    pub fn submit<E: From<Error>>(
        &self,
        body: impl FnOnce(&mut VotingTransaction) -> Result<(), E>,
    ) -> Result<TransactionHandle, E> {
        block_on(self.submit_async(async |transaction| body(transaction)))
    }

    /// The async form of [`submit`](Self::submit).
    pub async fn submit_async<E: From<Error>>(
        &self,
        body: impl AsyncFnOnce(&mut VotingTransaction) -> Result<(), E>,
    ) -> Result<TransactionHandle, E> {
        let mut transaction = VotingTransaction::new(self);
        body(&mut transaction).await?;
        let Some(Attempt::Voting(attempt)) = transaction.core.into_attempt()? else {
            return Err(Error::invalid("a submitted transaction must write something").into());
        };
        let handle = attempt.handle().clone();
        let id = self.run(attempt.submit()).await?;
        Ok(TransactionHandle::new(self.clone(), handle, id))
    }
}

impl VotingTransaction {
    fn new(client: &Client) -> Self {
        let core = TxCore::across_voting_keyspaces(client);
        Self { core }
    }

    /// The value of `key`, with this transaction's own writes applied.
    pub fn get(
        &mut self,
        keyspace: &SharedKeyspace,
        key: impl AsRef<[u8]>,
    ) -> Result<Option<Value>> {
        block_on(self.get_async(keyspace, key))
    }

    /// The async form of [`get`](Self::get).
    pub async fn get_async(
        &mut self,
        keyspace: &SharedKeyspace,
        key: impl AsRef<[u8]>,
    ) -> Result<Option<Value>> {
        let key = limits::key(key.as_ref())?;
        self.core.get(keyspace, key).await
    }

    /// All rows of a range. A key that another transaction adds to it (a phantom) is a conflict.
    pub fn range<K: AsRef<[u8]>>(
        &mut self,
        keyspace: &SharedKeyspace,
        range: impl RangeBounds<K>,
    ) -> Result<Vec<(Value, Value)>> {
        block_on(self.range_async(keyspace, range))
    }

    /// The async form of [`range`](Self::range).
    pub async fn range_async<K: AsRef<[u8]>>(
        &mut self,
        keyspace: &SharedKeyspace,
        range: impl RangeBounds<K>,
    ) -> Result<Vec<(Value, Value)>> {
        self.core.rows(keyspace, limits::span(range)).await
    }

    /// All rows whose keys start with `prefix`.
    pub fn scan_prefix(
        &mut self,
        keyspace: &SharedKeyspace,
        prefix: impl AsRef<[u8]>,
    ) -> Result<Vec<(Value, Value)>> {
        block_on(self.scan_prefix_async(keyspace, prefix))
    }

    /// The async form of [`scan_prefix`](Self::scan_prefix).
    pub async fn scan_prefix_async(
        &mut self,
        keyspace: &SharedKeyspace,
        prefix: impl AsRef<[u8]>,
    ) -> Result<Vec<(Value, Value)>> {
        self.core
            .rows(keyspace, limits::prefix(prefix.as_ref()))
            .await
    }

    /// Sets `key` to `value` when the transaction commits.
    pub fn insert(
        &mut self,
        keyspace: &SharedKeyspace,
        key: impl AsRef<[u8]>,
        value: impl AsRef<[u8]>,
    ) -> Result<()> {
        let (key, value) = (limits::key(key.as_ref())?, limits::value(value.as_ref())?);
        self.core.put(keyspace, key, Some(value))
    }

    /// Removes `key` when the transaction commits.
    pub fn remove(&mut self, keyspace: &SharedKeyspace, key: impl AsRef<[u8]>) -> Result<()> {
        self.core.put(keyspace, limits::key(key.as_ref())?, None)
    }
}
