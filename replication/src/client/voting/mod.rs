//! The calls that only voting keyspaces have. Here: how recent a read is, and whose word it takes.

mod submitted;
mod transaction;
mod watcher;

use quorate_engine::Result;

pub use submitted::TransactionHandle;
pub use transaction::VotingTransaction;
pub use watcher::SharedWatcher;

use super::backend::Backend;
use super::keyspace::SharedKeyspace;
use quorate_protocol::voting::ReadMode;

impl SharedKeyspace {
    /// The same voting keyspace, whose reads and transactions see data as recent as `mode` says.
    ///
    /// ```
    #[doc = include_str!("../../example_cluster.txt")]
    /// # client.admin().create_keyspace("jobs", quorate::Policy::voting())?;
    /// let jobs = client.keyspace("jobs")?;
    /// jobs.insert("pump-7", "van")?;
    ///
    /// // No vote is taken, so this works while the node is cut off, and may be stale.
    /// let local = jobs.with_reads(quorate::ReadMode::Local)?;
    /// assert_eq!(local.get("pump-7")?.unwrap(), "van");
    /// # Ok::<(), quorate::Error>(())
    /// ```
    pub fn with_reads(&self, mode: ReadMode) -> Result<Self> {
        let handle = self.backend.voting("a read mode")?;
        Ok(self.with_backend(Backend::Voting(handle.with_reads(mode))))
    }

    /// The same voting keyspace, which believes an answer once `liars + 1` members have signed it.
    ///
    /// That outweighs `liars` Byzantine members. With `n` members that vote, the default is
    /// `(n - 1) / 3`. A node in this process is believed without signatures.
    pub fn with_tolerance(&self, liars: usize) -> Result<Self> {
        let handle = self.backend.voting("a tolerance")?;
        Ok(self.with_backend(Backend::Voting(handle.with_tolerance(liars))))
    }
}
