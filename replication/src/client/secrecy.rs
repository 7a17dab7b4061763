//! Re-keying a secret keyspace.

use quorate_engine::Result;

use super::Client;
use super::backend::Backend;
use crate::net::block_on;
use quorate_protocol::secrecy::{RekeyProgress, Rekeyed, rekey};

impl Client {
    /// Gives a secret keyspace a new key, and re-encrypts its values while it stays in use.
    ///
    /// It takes the rights to administer, read and write the keyspace. The timeout applies to each
    /// step, and `on_progress` is called between steps. If an earlier re-key was cut short, this
    /// finishes that one instead, unless a revocation or a change of members has made a new key
    /// due.
    ///
    /// ```
    #[doc = include_str!("../example_cluster.txt")]
    /// # client.admin().create_keyspace("passwords", quorate::Policy::quorum().secret(1))?;
    /// let passwords = client.keyspace("passwords")?;
    /// passwords.insert("mail", "correct horse")?;
    ///
    /// client.rekey("passwords", |progress| println!("{progress}"))?;
    /// assert_eq!(passwords.get("mail")?.unwrap(), "correct horse");
    /// # Ok::<(), quorate::Error>(())
    /// ```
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
        let (link, keyring, id) = (&self.link, &self.shared.keyring, keyspace.entry.id);
        match &*keyspace.backend {
            Backend::Quorum(values) => rekey(link, keyring, id, values, on_progress).await,
            Backend::Counter(values) => rekey(link, keyring, id, values, on_progress).await,
            Backend::Voting(values) => rekey(link, keyring, id, values, on_progress).await,
            Backend::Causal(values) => rekey(link, keyring, id, values, on_progress).await,
        }
    }
}
