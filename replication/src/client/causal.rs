//! Sessions on monotonic and causal keyspaces.

use quorate_engine::{Error, Result};
use quorate_protocol::causal::{Equivocation, Handle, Rebuild};

use super::backend::Backend;
use super::keyspace::SharedKeyspace;
use crate::net::block_on;

impl SharedKeyspace {
    /// The same monotonic or causal keyspace, in the credential's session of this name.
    ///
    /// A session never reads anything older than what it has read or written. Its *context* records
    /// that much, and its first call resumes the context that was last saved under its name, on any
    /// device. A keyspace opens in the session `default`. Give each group of related keys a session
    /// of its own if one group should not have to wait for another's writes to spread.
    ///
    /// ```
    #[doc = include_str!("../example_cluster.txt")]
    /// client.admin().create_keyspace("notes", quorate::Policy::causal())?;
    /// let shopping = client.keyspace("notes")?.session("shopping")?;
    /// shopping.insert("todo", "milk")?;
    ///
    /// // Whichever nodes answer, the session reads its own write.
    /// assert_eq!(shopping.get("todo")?.unwrap(), "milk");
    /// // So will another device, once it opens the session "shopping" with this credential.
    /// shopping.save_context()?;
    /// # Ok::<(), quorate::Error>(())
    /// ```
    pub fn session(&self, name: &str) -> Result<Self> {
        let handle = self.backend.causal("a session")?;
        Ok(self.with_backend(Backend::Causal(handle.session(name)?)))
    }

    /// Stores this session's context on a quorum, so that no later session of its name reads
    /// anything older. It does nothing if the context is saved already, or the policy has no sessions.
    ///
    /// [`flush`](Self::flush) does this for all of the keyspace's sessions. So does dropping the
    /// client's last clone, though that cannot report a failure.
    pub fn save_context(&self) -> Result<()> {
        block_on(self.save_context_async())
    }

    /// The async form of [`save_context`](Self::save_context).
    pub async fn save_context_async(&self) -> Result<()> {
        let handle = self.backend.causal("a session").ok();
        let Some(handle) = handle.filter(|it| it.has_unsaved_context()).cloned() else {
            return Ok(());
        };
        let save = async move { handle.save_context().await };
        self.client.run(save).await
    }

    /// Recovers what this session had seen when a process ended without saving its context, from
    /// what the nodes store, and saves it.
    ///
    /// ```
    #[doc = include_str!("../example_cluster.txt")]
    /// # client.admin().create_keyspace("notes", quorate::Policy::causal())?;
    /// let notes = client.keyspace("notes")?;
    /// // The last run crashed, so its saved context may lack its latest reads and writes.
    /// notes.rebuild_context(quorate::Rebuild::FromAllNodes)?;
    /// # Ok::<(), quorate::Error>(())
    /// ```
    pub fn rebuild_context(&self, from: Rebuild) -> Result<()> {
        block_on(self.rebuild_context_async(from))
    }

    /// The async form of [`rebuild_context`](Self::rebuild_context).
    pub async fn rebuild_context_async(&self, from: Rebuild) -> Result<()> {
        let handle = self.backend.causal("a session")?.clone();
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
        let handle = self.backend.causal("a session")?.clone();
        let reset = async move { handle.reset_context().await };
        self.client.run(reset).await
    }

    /// The first 64 equivocations that this session's reads have met: keys for which a writer signed
    /// two values under one timestamp.
    pub fn equivocations(&self) -> Vec<Equivocation> {
        let handle = self.backend.causal("a session");
        handle.map(Handle::equivocations).unwrap_or_default()
    }

    /// Checks an [`Equivocation::proof`] that another client found in this keyspace.
    pub fn check_equivocation(&self, proof: &[u8]) -> Result<Equivocation> {
        let handle = self.backend.causal("checking a proof")?;
        handle.check_equivocation(proof)?.ok_or_else(|| {
            Error::invalid("that does not prove that a writer of this keyspace signed two values")
        })
    }
}
