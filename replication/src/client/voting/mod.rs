//! Voting keyspaces: the calls that all keyspaces have, and the choice of what a read believes.

mod submitted;
mod transaction;
mod watcher;

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use quorate_engine::Result;

pub use submitted::TransactionHandle;
pub use transaction::VotingTransaction;
pub use watcher::SharedWatcher;

use super::SharedKeyspace;
use super::backend::{Attempt, Backend, Pending};
use quorate_protocol::runtime::{Page, Span, Swap, Writes};
use quorate_protocol::voting::{Handle, ReadMode, Transaction};

impl SharedKeyspace {
    /// The same voting keyspace, whose reads and transactions see data as recent as `mode` says.
    pub fn with_reads(&self, mode: ReadMode) -> Result<Self> {
        Ok(self.with_voting(self.voting("a read mode")?.with_reads(mode)))
    }

    /// The same voting keyspace, which believes an answer once `liars + 1` members have signed it.
    ///
    /// With `n` members that vote, the default is `(n - 1) / 3`. A node in this process is believed
    /// without signatures.
    pub fn with_tolerance(&self, liars: usize) -> Result<Self> {
        Ok(self.with_voting(self.voting("a tolerance")?.with_tolerance(liars)))
    }

    fn voting(&self, call: &str) -> Result<&Handle> {
        self.handle(call, "voting keyspaces")
    }

    fn with_voting(&self, handle: Handle) -> Self {
        Self::new(
            self.client.clone(),
            Arc::clone(&self.entry),
            Arc::new(handle),
        )
    }
}

impl Backend for Handle {
    fn with_timeout(&self, timeout: Duration) -> Arc<dyn Backend> {
        Arc::new(Handle::with_timeout(self, timeout))
    }

    fn get(self: Arc<Self>, key: Bytes) -> Pending<'static, Option<Bytes>> {
        Box::pin(async move { Handle::get(&self, key).await })
    }

    fn scan(self: Arc<Self>, span: Span, limit: usize) -> Pending<'static, Page> {
        Box::pin(async move { Handle::scan(&self, span, limit).await })
    }

    fn put(self: Arc<Self>, key: Bytes, value: Option<Bytes>) -> Pending<'static, ()> {
        Box::pin(async move { Handle::put(&self, key, value).await })
    }

    fn load(self: Arc<Self>, writes: Writes) -> Pending<'static, ()> {
        Box::pin(async move { Handle::load(&self, writes).await })
    }

    fn compare_and_swap(
        self: Arc<Self>,
        key: Bytes,
        expected: Option<Bytes>,
        new: Option<Bytes>,
    ) -> Pending<'static, Swap> {
        Box::pin(async move { Handle::compare_and_swap(&self, key, expected, new).await })
    }

    fn apply_batch(self: Arc<Self>, writes: Writes) -> Pending<'static, ()> {
        Box::pin(async move { Handle::apply_batch(&self, writes).await })
    }

    fn begin(&self) -> Result<Box<dyn Attempt>> {
        Ok(Box::new(Handle::begin(self)))
    }
}

impl Attempt for Transaction {
    fn get(&mut self, key: Bytes) -> Pending<'_, Option<Bytes>> {
        Box::pin(Transaction::get(self, key))
    }

    fn scan(&mut self, span: Span, limit: usize) -> Pending<'_, Page> {
        Box::pin(Transaction::scan(self, span, limit))
    }

    fn put(&mut self, key: Bytes, value: Option<Bytes>) {
        Transaction::put(self, key, value);
    }

    fn commit(self: Box<Self>) -> Pending<'static, ()> {
        Box::pin(Transaction::commit(*self))
    }

    fn validate(self: Box<Self>) -> Pending<'static, ()> {
        Box::pin(Transaction::validate(*self))
    }
}
