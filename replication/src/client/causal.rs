//! Sessions on monotonic and causal keyspaces.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use quorate_engine::{Error, Result};

use super::SharedKeyspace;
use super::backend::{Backend, Pending};
use crate::net::block_on;
use quorate_protocol::causal::{Equivocation, Handle, Rebuild};
use quorate_protocol::runtime::{Page, Span, Writes};

const OFFERED_BY: &str = "monotonic and causal keyspaces";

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

    fn flush(self: Arc<Self>) -> Pending<'static, ()> {
        Box::pin(async move { self.save_all_contexts().await })
    }
}

impl SharedKeyspace {
    /// The same monotonic or causal keyspace, in the credential's session of this name.
    ///
    /// A session never reads anything older than what it has read or written. Its *context* records
    /// that much, and its first call resumes the context that was last saved under its name, on any
    /// device. A keyspace opens in the session `default`. Give each group of related keys a session
    /// of its own if one group should not have to wait for another's writes to spread.
    pub fn session(&self, name: &str) -> Result<Self> {
        let handle = self.handle::<Handle>("a session", OFFERED_BY)?;
        let backend = Arc::new(handle.session(name)?);
        let (client, entry) = (self.client.clone(), Arc::clone(&self.entry));
        Ok(Self::new(client, entry, backend))
    }

    /// Stores this session's context on a quorum, so that no later session of its name goes back
    /// behind it. It does nothing if the context is saved already, or the policy has no sessions.
    ///
    /// [`flush`](Self::flush) does this for all of the keyspace's sessions. So does dropping the
    /// client's last clone, though that cannot report a failure.
    pub fn save_context(&self) -> Result<()> {
        block_on(self.save_context_async())
    }

    /// The async form of [`save_context`](Self::save_context).
    pub async fn save_context_async(&self) -> Result<()> {
        let handle = self.handle::<Handle>("a session", OFFERED_BY).ok();
        let Some(handle) = handle.filter(|it| it.has_unsaved_context()).cloned() else {
            return Ok(());
        };
        let save = async move { handle.save_context().await };
        self.client.run(save).await
    }

    /// Recovers what this session had seen when a process ended without saving its context, from
    /// what the nodes store, and saves it.
    pub fn rebuild_context(&self, from: Rebuild) -> Result<()> {
        block_on(self.rebuild_context_async(from))
    }

    /// The async form of [`rebuild_context`](Self::rebuild_context).
    pub async fn rebuild_context_async(&self, from: Rebuild) -> Result<()> {
        let handle = self.handle::<Handle>("a session", OFFERED_BY)?.clone();
        let rebuild = async move { handle.rebuild_context(from).await };
        self.client.run(rebuild).await
    }

    /// Makes this session forget what it has seen, so that it may read older values again.
    ///
    /// This is the way out when more nodes were lost than the policy allows, and the session waits
    /// for writes that no longer exist.
    pub fn reset_context(&self) -> Result<()> {
        block_on(self.reset_context_async())
    }

    /// The async form of [`reset_context`](Self::reset_context).
    pub async fn reset_context_async(&self) -> Result<()> {
        let handle = self.handle::<Handle>("a session", OFFERED_BY)?.clone();
        let reset = async move { handle.reset_context().await };
        self.client.run(reset).await
    }

    /// The first 64 keys that this session has read and found with two values under one timestamp.
    pub fn equivocations(&self) -> Vec<Equivocation> {
        let handle = self.handle::<Handle>("a session", OFFERED_BY);
        handle.map(Handle::equivocations).unwrap_or_default()
    }

    /// Checks an [`Equivocation::proof`] that another client found in this keyspace.
    pub fn check_equivocation(&self, proof: &[u8]) -> Result<Equivocation> {
        let handle = self.handle::<Handle>("checking a proof", OFFERED_BY)?;
        handle.check_equivocation(proof)?.ok_or_else(|| {
            Error::invalid("that does not prove that a writer of this keyspace signed two values")
        })
    }
}
