//! The calls that programs make on a cluster. They check their arguments, pick the keyspace's
//! protocol, and run it on the client's thread.

mod admin;
mod backend;
mod causal;
mod counter;
mod iter;
mod keyspace;
mod limits;
mod process;
mod quorum;
mod secrecy;
mod transaction;
mod voting;

use std::fmt;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use quorate_engine::Result;

pub use admin::{Admin, Replacement};
pub use iter::SharedIter;
pub use keyspace::SharedKeyspace;
pub use transaction::SharedTransaction;
pub use voting::{SharedWatcher, TransactionHandle, VotingTransaction};

use self::process::Process;
use crate::net::{Home, block_on};
use quorate_protocol::runtime::Link;

/// A connection to a cluster.
///
/// Clones are cheap and share their sockets. Calls block and need no async runtime; reads, writes
/// and transactions also have forms that end in `_async`, which work under any executor. A call
/// that cannot finish within the timeout, 10 seconds by default, fails with
/// [`Unavailable`](quorate_engine::ErrorKind).
#[derive(Clone)]
pub struct Client {
    process: Arc<Process>,
    link: Link,
}

impl Client {
    /// Reads a credential file. Nodes are dialled when a call first needs them.
    pub fn connect(credential_file: impl AsRef<Path>) -> Result<Self> {
        Self::start(credential_file.as_ref(), None)
    }

    /// `home` is the way to a node in this process, and that node's own link.
    pub(crate) fn start(credential_file: &Path, home: Option<(Home, &Link)>) -> Result<Self> {
        let process = Arc::new(Process::start(credential_file, home)?);
        let link = process.link.clone();
        Ok(Self { process, link })
    }

    /// The same client, whose calls and keyspaces give up after `timeout`.
    #[must_use]
    pub fn with_timeout(&self, timeout: Duration) -> Self {
        let process = Arc::clone(&self.process);
        let link = self.link.with_timeout(timeout);
        Self { process, link }
    }

    /// Opens a keyspace that the cluster has. Every cluster has `default`.
    pub fn keyspace(&self, name: &str) -> Result<SharedKeyspace> {
        block_on(self.keyspace_async(name))
    }

    /// The async form of [`keyspace`](Self::keyspace).
    pub async fn keyspace_async(&self, name: &str) -> Result<SharedKeyspace> {
        let entry = self.link.find_keyspace(name).await?;
        let backend = self.process.backend(&entry);
        let backend = backend.with_timeout(self.link.timeout());
        Ok(SharedKeyspace::new(self.clone(), entry, backend))
    }

    /// For the tests and tools of this workspace. It works only while the client lives.
    #[doc(hidden)]
    pub fn link(&self) -> &Link {
        &self.link
    }

    /// Runs a call on the client's thread, next to its sockets.
    async fn run<T: Send + 'static>(
        &self,
        call: impl Future<Output = Result<T>> + Send + 'static,
    ) -> Result<T> {
        self.process.runtime.run(call).await
    }
}

impl fmt::Debug for Client {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(
            formatter,
            "Client({})",
            self.link.credential().principal.name
        )
    }
}
