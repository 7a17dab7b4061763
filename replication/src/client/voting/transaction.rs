//! Transactions across voting keyspaces: ones that wait for the vote, and ones that do not.

use std::ops::RangeBounds;
use std::sync::Arc;

use bytes::Bytes;
use quorate_engine::{Error, ErrorKind, Result, Value};

use super::TransactionHandle;
use crate::client::iter::MAX_PAGE_ROWS;
use crate::client::{Client, SharedKeyspace, limits};
use crate::net::block_on;
use quorate_protocol::runtime::Span;
use quorate_protocol::voting::Transaction;

/// Reads and writes in any voting keyspaces that take effect together. See [`Client::transaction`].
///
/// The first keyspace that it uses sets its read mode, tolerance and timeout.
pub struct VotingTransaction {
    client: Client,
    begun: Option<Transaction>,
    written_bytes: usize,
    /// Remembered, because the closure may turn the error into one of its own, or ignore it.
    failed_read: Option<Error>,
}

impl Client {
    /// Runs `body` as a serializable transaction across voting keyspaces, and waits for its vote.
    ///
    /// After a conflict `body` runs again, so it should have no other effects. If it returns an
    /// error, nothing is written. What it reads is checked only when it ends.
    pub fn transaction<T, E: From<Error>>(
        &self,
        mut body: impl FnMut(&mut VotingTransaction) -> Result<T, E>,
    ) -> Result<T, E> {
        block_on(self.transaction_async(async |transaction| body(transaction)))
    }

    /// The async form of [`transaction`](Self::transaction).
    pub async fn transaction_async<T, E: From<Error>>(
        &self,
        mut body: impl AsyncFnMut(&mut VotingTransaction) -> Result<T, E>,
    ) -> Result<T, E> {
        let operation = self.link.cluster_operation();
        loop {
            let mut transaction = VotingTransaction::new(self);
            let outcome = body(&mut transaction).await;
            let ending = match (transaction.failed_read, transaction.begun, &outcome) {
                (Some(error), ..) => Err(error),
                (None, None, _) => Ok(()),
                (None, Some(begun), Ok(_)) => self.run(begun.commit()).await,
                (None, Some(begun), Err(_)) => self.run(begun.validate()).await,
            };
            match ending {
                Ok(()) => return outcome,
                Err(error) if error.kind() != ErrorKind::Conflict => return Err(error.into()),
                Err(conflict) => operation.retry().await.map_err(|_| conflict)?,
            }
        }
    }

    /// Runs `body` once, and returns as soon as one node has the transaction on its disk.
    ///
    /// That node sees it through, across restarts and for as long as it is cut off. The handle tells
    /// whether it committed, or aborted because something that it read was changed first.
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
        if let Some(error) = transaction.failed_read {
            return Err(error.into());
        }
        let begun = (transaction.begun)
            .ok_or_else(|| Error::invalid("a submitted transaction must write something"))?;
        let handle = begun.handle().clone();
        let id = self.run(begun.submit()).await?;
        Ok(TransactionHandle::new(self.clone(), handle, id))
    }
}

impl VotingTransaction {
    fn new(client: &Client) -> Self {
        Self {
            client: client.clone(),
            begun: None,
            written_bytes: 0,
            failed_read: None,
        }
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
        let value = self.using(keyspace)?.get_in(keyspace.entry.id, key).await;
        Ok(self.note(value)?.map(|value| value[..].into()))
    }

    /// All rows of a range. A key that another transaction adds to it is a conflict.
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
        self.rows(keyspace, limits::span(range)).await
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
        self.rows(keyspace, limits::prefix(prefix.as_ref())).await
    }

    /// Sets `key` to `value` when the transaction commits.
    pub fn insert(
        &mut self,
        keyspace: &SharedKeyspace,
        key: impl AsRef<[u8]>,
        value: impl AsRef<[u8]>,
    ) -> Result<()> {
        let (key, value) = (limits::key(key.as_ref())?, limits::value(value.as_ref())?);
        self.put(keyspace, key, Some(value))
    }

    /// Removes `key` when the transaction commits.
    pub fn remove(&mut self, keyspace: &SharedKeyspace, key: impl AsRef<[u8]>) -> Result<()> {
        self.put(keyspace, limits::key(key.as_ref())?, None)
    }

    fn put(&mut self, keyspace: &SharedKeyspace, key: Bytes, value: Option<Bytes>) -> Result<()> {
        let written_bytes = self.written_bytes + limits::write_bytes(&key, &value);
        limits::check_atomic("transaction", written_bytes)?;
        self.using(keyspace)?.put_in(keyspace.entry.id, key, value);
        self.written_bytes = written_bytes;
        Ok(())
    }

    async fn rows(&mut self, keyspace: &SharedKeyspace, span: Span) -> Result<Vec<(Value, Value)>> {
        let (mut rows, mut rest) = (Vec::new(), Some(span));
        while let Some(span) = rest.filter(|span| !span.is_empty()) {
            let page = (self.using(keyspace)?).scan_in(keyspace.entry.id, span, MAX_PAGE_ROWS);
            let page = page.await;
            let page = self.note(page)?;
            let found = page.rows.iter();
            rows.extend(found.map(|(key, value)| (key[..].into(), value[..].into())));
            rest = page.rest;
        }
        Ok(rows)
    }

    fn using(&mut self, keyspace: &SharedKeyspace) -> Result<&mut Transaction> {
        let handle = keyspace.voting("a transaction across keyspaces")?;
        if !Arc::ptr_eq(&keyspace.client.process, &self.client.process) {
            let name = keyspace.name();
            return Err(Error::invalid(format!(
                "keyspace {name} was opened by another client"
            )));
        }
        Ok(self.begun.get_or_insert_with(|| handle.begin()))
    }

    fn note<T>(&mut self, read: Result<T>) -> Result<T> {
        read.inspect_err(|error| self.failed_read = Some(error.clone()))
    }
}
