//! Reading a counter's total as a number.

use quorate_engine::Result;

use super::keyspace::SharedKeyspace;
use super::limits;
use crate::net::block_on;

impl SharedKeyspace {
    /// The total of `key` in a counter keyspace, or 0 if nothing was added to it.
    ///
    /// It has every addition that was acknowledged before the call, each once.
    /// [`get`](Self::get) gives the same number as decimal text. See [`add`](Self::add) for an
    /// example.
    pub fn total(&self, key: impl AsRef<[u8]>) -> Result<i128> {
        block_on(self.total_async(key))
    }

    /// The async form of [`total`](Self::total).
    pub async fn total_async(&self, key: impl AsRef<[u8]>) -> Result<i128> {
        let handle = self.backend.counter("reading a total")?.clone();
        let key = limits::key(key.as_ref())?;
        let total = self.client.run(async move { handle.total(key).await });
        Ok(total.await?.unwrap_or(0))
    }
}
