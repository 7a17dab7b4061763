//! Quorum keyspaces behind the public calls.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use quorate_engine::Result;

use super::backend::{Attempt, Backend, Pending};
use quorate_protocol::quorum::{Handle, Transaction};
use quorate_protocol::runtime::{Page, Span, Swap, Writes};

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

    fn flush(self: Arc<Self>) -> Pending<'static, ()> {
        Box::pin(async move {
            self.wait_for_tidying().await;
            Ok(())
        })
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
