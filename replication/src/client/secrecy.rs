//! Re-keying a secret keyspace.

use quorate_engine::Result;

use super::Client;
use crate::net::block_on;
use quorate_protocol::catalog::Protocol;
use quorate_protocol::secrecy::{RekeyProgress, Rekeyed, rekey};
use quorate_protocol::{causal, counter, quorum, voting};

impl Client {
    /// Gives a secret keyspace a new key, and re-encrypts its values while it stays in use.
    ///
    /// It takes the rights to administer, read and write the keyspace. The timeout applies to each
    /// step, and `on_progress` is called between steps. If an earlier re-key was cut short, this
    /// finishes that one instead, unless a revocation or a change of members has made a new key
    /// due.
    pub fn rekey(
        &self,
        keyspace: &str,
        on_progress: impl FnMut(&RekeyProgress) + Send,
    ) -> Result<Rekeyed> {
        block_on(self.rekey_async(keyspace, on_progress))
    }

    /// The async form of [`rekey`](Self::rekey).
    pub async fn rekey_async(
        &self,
        keyspace: &str,
        on_progress: impl FnMut(&RekeyProgress) + Send,
    ) -> Result<Rekeyed> {
        let keyspace = self.keyspace_async(keyspace).await?;
        let (link, keyring, id) = (&self.link, &self.process.keyring, keyspace.entry.id);
        let (call, offered_by) = ("re-keying", "secret keyspaces");
        match keyspace.entry.protocol() {
            Protocol::Counter => {
                let values: &counter::Handle = keyspace.handle(call, offered_by)?;
                rekey(link, keyring, id, values, on_progress).await
            }
            Protocol::Quorum => {
                let values: &quorum::Handle = keyspace.handle(call, offered_by)?;
                rekey(link, keyring, id, values, on_progress).await
            }
            Protocol::Voting => {
                let values: &voting::Handle = keyspace.handle(call, offered_by)?;
                rekey(link, keyring, id, values, on_progress).await
            }
            Protocol::Causal => {
                let values: &causal::Handle = keyspace.handle(call, offered_by)?;
                rekey(link, keyring, id, values, on_progress).await
            }
        }
    }
}
