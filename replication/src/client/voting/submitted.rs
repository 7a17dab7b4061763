//! The outcome of a transaction that was submitted earlier, perhaps by another process.

use std::fmt;

use quorate_engine::Result;

use crate::client::Client;
use crate::net::block_on;
use quorate_protocol::ids::KeyspaceId;
use quorate_protocol::voting::{self, Handle, SubmissionId, TransactionStatus};

/// A transaction that was [submitted](Client::submit). Keep its [`id`](Self::id) to outlive a restart.
#[derive(Clone)]
pub struct TransactionHandle {
    client: Client,
    handle: Handle,
    id: SubmissionId,
}

impl Client {
    /// The handle of a transaction that any client of this cluster submitted.
    ///
    /// ```
    #[doc = include_str!("../../example_cluster.txt")]
    /// # client.admin().create_keyspace("jobs", quorate::Policy::voting())?;
    /// # let jobs = client.keyspace("jobs")?;
    /// use quorate::TransactionStatus;
    ///
    /// let id = client.submit(|tx| tx.insert(&jobs, "pump-7", "van"))?.id();
    ///
    /// // Later, perhaps in another process:
    /// match client.submitted(id).status()? {
    ///     TransactionStatus::Committed => println!("the job is ours"),
    ///     TransactionStatus::Aborted(reason) => println!("no job: {reason}"),
    ///     _ => println!("the vote goes on"),
    /// }
    /// # Ok::<(), quorate::Error>(())
    /// ```
    pub fn submitted(&self, id: SubmissionId) -> TransactionHandle {
        // Outcomes belong to no keyspace, so any id will do.
        let keyring = self.shared.keyring.clone();
        let handle = Handle::new(self.link.clone(), KeyspaceId::default(), keyring);
        TransactionHandle::new(self.clone(), handle, id)
    }

    /// The submissions that a member had committed and then rolled back, because more members were
    /// Byzantine than its tolerance allowed for. Each may since have committed again, or aborted.
    pub fn undone(&self, member: &str) -> Result<Vec<SubmissionId>> {
        block_on(self.undone_async(member))
    }

    /// The async form of [`undone`](Self::undone).
    pub async fn undone_async(&self, member: &str) -> Result<Vec<SubmissionId>> {
        if self.link.catalog().member_named(member).is_err() {
            self.link.refresh_if_idle().await;
        }
        voting::undone(&self.link, self.link.catalog().member_named(member)?).await
    }
}

impl TransactionHandle {
    pub(super) fn new(client: Client, handle: Handle, id: SubmissionId) -> Self {
        Self { client, handle, id }
    }

    /// What [`Client::submitted`] needs to make this handle again.
    pub fn id(&self) -> SubmissionId {
        self.id
    }

    /// Whether the transaction is pending, committed or aborted, without waiting for its vote.
    pub fn status(&self) -> Result<TransactionStatus> {
        block_on(self.status_async())
    }

    /// The async form of [`status`](Self::status).
    pub async fn status_async(&self) -> Result<TransactionStatus> {
        let (handle, id) = (self.handle.clone(), self.id);
        self.client
            .run(async move { handle.status(id).await })
            .await
    }

    /// Waits for the vote. The transaction is still pending if the timeout passes first.
    pub fn wait(&self) -> Result<TransactionStatus> {
        block_on(self.wait_async())
    }

    /// The async form of [`wait`](Self::wait).
    pub async fn wait_async(&self) -> Result<TransactionStatus> {
        let (handle, id) = (self.handle.clone(), self.id);
        self.client.run(async move { handle.wait(id).await }).await
    }
}

impl fmt::Debug for TransactionHandle {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "TransactionHandle({})", self.id)
    }
}
