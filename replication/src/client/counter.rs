//! Counter keyspaces behind the public calls.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use quorate_engine::Result;

use super::backend::{Backend, Pending};
use super::{SharedKeyspace, limits};
use crate::net::block_on;
use quorate_protocol::counter::Handle;
use quorate_protocol::runtime::{Page, Span};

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

    fn add(self: Arc<Self>, key: Bytes, amount: i64) -> Pending<'static, ()> {
        Box::pin(async move { Handle::add(&self, key, amount).await })
    }
}

impl SharedKeyspace {
    /// The total of `key` in a counter keyspace, or 0 if nothing was added to it.
    ///
    /// It has every addition that was acknowledged before the call, each once.
    /// [`get`](Self::get) gives the same number as decimal text.
    pub fn total(&self, key: impl AsRef<[u8]>) -> Result<i128> {
        block_on(self.total_async(key))
    }

    /// The async form of [`total`](Self::total).
    pub async fn total_async(&self, key: impl AsRef<[u8]>) -> Result<i128> {
        let offered_by = "keyspaces that were created with --counter";
        let handle = self
            .handle::<Handle>("reading a total", offered_by)?
            .clone();
        let key = limits::key(key.as_ref())?;
        let total = self.client.run(async move { handle.total(key).await });
        Ok(total.await?.unwrap_or(0))
    }
}
