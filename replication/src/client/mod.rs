//! The calls that programs make on a cluster. Each checks its arguments, picks the keyspace's
//! protocol, and runs it on the client's thread. A blocking call waits for its `_async` form.
//!
//! | Modules, which use only those in later rows | Job |
//! |---|---|
//! | `admin` | status, and changes to the catalog |
//! | `transaction`, `voting`, `causal`, `counter`, `secrecy` | the calls that only some keyspaces have |
//! | `tx_core` | what the two transaction types share |
//! | `keyspace` | the calls of every keyspace |
//! | `iter`, `shared` | paging through a range; the state behind a client's clones |
//! | `backend`, `credential_file`, `limits` | dispatch to a protocol; the client's file; sizes |

mod admin;
mod backend;
mod causal;
mod counter;
mod credential_file;
mod iter;
mod keyspace;
mod limits;
mod secrecy;
mod shared;
mod transaction;
mod tx_core;
mod voting;

use std::fmt;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use quorate_engine::Result;

pub use admin::{Admin, Renewal, Renewed, Replacement, Revocation};
pub use iter::SharedIter;
pub use keyspace::SharedKeyspace;
pub use transaction::SharedTransaction;
pub use voting::{SharedWatcher, TransactionHandle, VotingTransaction};

use self::shared::SharedState;
use crate::net::{LocalNode, block_on};
use quorate_protocol::runtime::Link;

/// A connection to a cluster.
///
/// Clones are cheap and share their sockets. Calls block and need no async runtime; reads, writes
/// and transactions also have forms that end in `_async`, which work under any executor. A call
/// that cannot finish within the timeout, 10 seconds by default, fails with
/// [`Unavailable`](quorate_engine::ErrorKind).
///
/// ```no_run
/// use quorate::{Client, Policy};
///
/// let client = Client::connect("cluster/admin.toml")?;
/// client.admin().create_keyspace("passwords", Policy::quorum().secret(2))?;
///
/// let passwords = client.keyspace("passwords")?;
/// passwords.insert("mail", "correct horse")?;
/// # Ok::<(), quorate::Error>(())
/// ```
#[derive(Clone)]
pub struct Client {
    shared: Arc<SharedState>,
    /// The shared link, with this clone's timeout.
    link: Link,
}

impl Client {
    /// Reads a credential file. Nodes are dialled when a call first needs them.
    pub fn connect(credential_file: impl AsRef<Path>) -> Result<Self> {
        Self::start(credential_file.as_ref(), None)
    }

    /// `local` is the channel to a node in this process, and that node's own link.
    pub(crate) fn start(credential_file: &Path, local: Option<(LocalNode, &Link)>) -> Result<Self> {
        let shared = Arc::new(SharedState::start(credential_file, local)?);
        let link = shared.link.clone();
        Ok(Self { shared, link })
    }

    /// The same client, whose calls and keyspaces give up after `timeout`.
    ///
    /// ```no_run
    /// use std::time::Duration;
    ///
    /// # let client = quorate::Client::connect("cluster/admin.toml")?;
    /// let doors = client.with_timeout(Duration::from_millis(500)).keyspace("doors")?;
    /// match doors.insert("front", "locked") {
    ///     Ok(()) => println!("locked"),
    ///     Err(error) if error.may_have_happened() => println!("perhaps locked: {error}"),
    ///     Err(error) => println!("not locked: {error}"),
    /// }
    /// # Ok::<(), quorate::Error>(())
    /// ```
    #[must_use]
    pub fn with_timeout(&self, timeout: Duration) -> Self {
        let shared = Arc::clone(&self.shared);
        let link = self.link.with_timeout(timeout);
        Self { shared, link }
    }

    /// Opens a keyspace that the cluster has. Every cluster has `default`.
    ///
    /// ```
    #[doc = include_str!("../example_cluster.txt")]
    /// assert_eq!(client.keyspace("default")?.name(), "default");
    ///
    /// let missing = client.keyspace("photos").unwrap_err();
    /// assert_eq!(missing.kind(), quorate::ErrorKind::NotFound);
    /// # Ok::<(), quorate::Error>(())
    /// ```
    pub fn keyspace(&self, name: &str) -> Result<SharedKeyspace> {
        block_on(self.keyspace_async(name))
    }

    /// The async form of [`keyspace`](Self::keyspace).
    pub async fn keyspace_async(&self, name: &str) -> Result<SharedKeyspace> {
        let entry = self.link.find_keyspace(name).await?;
        let backend = self.shared.backend(&entry);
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
        self.shared.runtime.run(call).await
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
