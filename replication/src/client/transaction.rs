//! Runs a caller's closure as a transaction, again and again until it meets no conflict.

use std::ops::RangeBounds;

use bytes::Bytes;
use quorate_engine::{Error, ErrorKind, Result, Value};

use super::backend::Attempt;
use super::iter::MAX_PAGE_ROWS;
use super::{SharedKeyspace, limits};
use crate::net::block_on;
use quorate_protocol::runtime::Span;

/// Reads and writes that take effect together. See [`SharedKeyspace::transaction`].
pub struct SharedTransaction {
    attempt: Box<dyn Attempt>,
    written_bytes: usize,
    /// Remembered, because the closure may turn the error into one of its own, or ignore it.
    failed_read: Option<Error>,
}

impl SharedKeyspace {
    /// Runs `body` as a serializable transaction on this keyspace, and returns its result.
    ///
    /// After a conflict `body` runs again, so it should have no other effects. If it returns an
    /// error, nothing is written. Quorum and voting keyspaces have transactions.
    pub fn transaction<T, E: From<Error>>(
        &self,
        mut body: impl FnMut(&mut SharedTransaction) -> Result<T, E>,
    ) -> Result<T, E> {
        block_on(self.transaction_async(async |transaction| body(transaction)))
    }

    /// The async form of [`transaction`](Self::transaction).
    pub async fn transaction_async<T, E: From<Error>>(
        &self,
        mut body: impl AsyncFnMut(&mut SharedTransaction) -> Result<T, E>,
    ) -> Result<T, E> {
        let operation = self.client.link.operation(self.entry.id);
        loop {
            let mut transaction = SharedTransaction {
                attempt: self.backend.begin()?,
                written_bytes: 0,
                failed_read: None,
            };
            let outcome = body(&mut transaction).await;
            // The closure's own error counts only if what it read was true.
            let ending = match (transaction.failed_read, &outcome) {
                (Some(error), _) => Err(error),
                (None, Ok(_)) => self.client.run(transaction.attempt.commit()).await,
                (None, Err(_)) => self.client.run(transaction.attempt.validate()).await,
            };
            match ending {
                Ok(()) => return outcome,
                Err(error) if error.kind() != ErrorKind::Conflict => return Err(error.into()),
                Err(conflict) => operation.retry().await.map_err(|_| conflict)?,
            }
        }
    }
}

impl SharedTransaction {
    /// The value of `key`, with this transaction's own writes applied.
    pub fn get(&mut self, key: impl AsRef<[u8]>) -> Result<Option<Value>> {
        block_on(self.get_async(key))
    }

    /// The async form of [`get`](Self::get).
    pub async fn get_async(&mut self, key: impl AsRef<[u8]>) -> Result<Option<Value>> {
        let value = self.attempt.get(limits::key(key.as_ref())?).await;
        Ok(self.note(value)?.map(|value| value[..].into()))
    }

    /// All rows of a range. A key that another transaction adds to it is a conflict.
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
        self.rows(limits::span(range)).await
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
        self.rows(limits::prefix(prefix.as_ref())).await
    }

    /// Sets `key` to `value` when the transaction commits.
    pub fn insert(&mut self, key: impl AsRef<[u8]>, value: impl AsRef<[u8]>) -> Result<()> {
        self.put(
            limits::key(key.as_ref())?,
            Some(limits::value(value.as_ref())?),
        )
    }

    /// Removes `key` when the transaction commits.
    pub fn remove(&mut self, key: impl AsRef<[u8]>) -> Result<()> {
        self.put(limits::key(key.as_ref())?, None)
    }

    fn put(&mut self, key: Bytes, value: Option<Bytes>) -> Result<()> {
        let written_bytes = self.written_bytes + limits::write_bytes(&key, &value);
        limits::check_atomic("transaction", written_bytes)?;
        self.written_bytes = written_bytes;
        self.attempt.put(key, value);
        Ok(())
    }

    async fn rows(&mut self, span: Span) -> Result<Vec<(Value, Value)>> {
        let (mut rows, mut rest) = (Vec::new(), Some(span));
        while let Some(span) = rest.filter(|span| !span.is_empty()) {
            let page = self.attempt.scan(span, MAX_PAGE_ROWS).await;
            let page = self.note(page)?;
            rows.extend(
                page.rows
                    .iter()
                    .map(|(key, value)| (key[..].into(), value[..].into())),
            );
            rest = page.rest;
        }
        Ok(rows)
    }

    fn note<T>(&mut self, read: Result<T>) -> Result<T> {
        read.inspect_err(|error| self.failed_read = Some(error.clone()))
    }
}
