//! A client's half of voting. It trusts a node in its own process, and otherwise only signatures.
//!
//! Each call of a [`Handle`] is one attested query (`values`), or one small transaction, which is
//! batched with others (`committer`) and then signed and sent (`submit`). Both go by a `route`.

mod committer;
mod evict;
mod hints;
mod reencrypt;
mod route;
mod submit;
mod transaction;
mod values;
mod watch;

use std::collections::BTreeMap;
use std::time::Duration;

use bytes::Bytes;
use quorate_engine::{ErrorKind, Result};

use self::committer::Committer;
pub use self::evict::evict;
use self::route::{Belief, Router};
pub use self::submit::{TransactionStatus, undone};
pub use self::transaction::Transaction;
use self::values::Values;
pub use self::watch::{Change, Watch};
use super::submission::{AbortReason, Read, SubmissionId, Verdict, stored_value};
use crate::ids::{KeyEpoch, KeyspaceId};
use crate::runtime::{Link, Operation, Page, Span, Swap, Writes};
use crate::secrecy::Keyring;

/// How recent the data is that a read of a voting keyspace returns.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum ReadMode {
    /// It has every transaction that had committed anywhere when the read began. This takes a
    /// vote. It is the default in a connected cluster.
    Fresh,
    /// What one node has committed, which may be old. It is the default in an epidemic cluster.
    Local,
    /// As `Local`, with the transactions that wait at that node applied. They may yet abort, and
    /// no other node can vouch for them.
    Tentative,
}

/// The calls on one voting keyspace. Clones share what they learn, and batch their commits.
#[derive(Clone)]
pub struct Handle {
    keyspace: KeyspaceId,
    mode: Option<ReadMode>,
    keyring: Keyring,
    router: Router,
    committer: Committer,
}

impl Handle {
    /// A handle with the default read mode and tolerance. It sends nothing until it is used.
    pub fn new(link: Link, keyspace: KeyspaceId, keyring: Keyring) -> Self {
        Self {
            keyspace,
            mode: None,
            keyring,
            router: Router::new(link, None),
            committer: Committer::new(),
        }
    }

    /// A clone whose calls give up after `timeout`.
    #[must_use]
    pub fn with_timeout(&self, timeout: Duration) -> Self {
        Self {
            router: self.router.with_timeout(timeout),
            ..self.clone()
        }
    }

    /// A clone whose reads are as recent as `mode` says.
    #[must_use]
    pub fn with_reads(&self, mode: ReadMode) -> Self {
        Self {
            mode: Some(mode),
            ..self.clone()
        }
    }

    /// Believes an answer from another process once `liars + 1` voters have signed it.
    #[must_use]
    pub fn with_tolerance(&self, liars: usize) -> Self {
        // It shares nothing: what one handle believed is no reason for a more careful one to.
        Self {
            router: Router::new(self.router.link().clone(), Some(liars)),
            committer: Committer::new(),
            ..self.clone()
        }
    }

    /// The keyspace of every call that names none.
    pub fn keyspace(&self) -> KeyspaceId {
        self.keyspace
    }

    /// An attested read of one key.
    pub async fn get(&self, key: Bytes) -> Result<Option<Bytes>> {
        let operation = self.operation();
        let row = (self.values(&operation)).get(self.keyspace, key, Belief::Attested);
        Ok(row.await?.map(|row| row.value))
    }

    /// An attested read of up to `limit` rows, all as of one round.
    pub async fn scan(&self, span: Span, limit: usize) -> Result<Page> {
        let operation = self.operation();
        let scan = (self.values(&operation)).scan(self.keyspace, &span, limit, Belief::Attested);
        let (rows, rest) = scan.await?;
        let rows = rows.into_iter().map(|row| (row.key, row.value)).collect();
        Ok(Page { rows, rest })
    }

    /// A blind write. `None` deletes.
    pub async fn put(&self, key: Bytes, value: Option<Bytes>) -> Result<()> {
        self.apply_batch(Writes::from([(key, value)])).await
    }

    /// A bulk load, which here is the same as [`apply_batch`](Self::apply_batch).
    pub async fn load(&self, writes: Writes) -> Result<()> {
        self.apply_batch(writes).await
    }

    /// Commits all of `writes` or none.
    pub async fn apply_batch(&self, writes: Writes) -> Result<()> {
        if writes.is_empty() {
            return Ok(());
        }
        let writes = BTreeMap::from([(self.keyspace, writes)]);
        self.write(&self.operation(), &[], &writes).await
    }

    /// Writes `new` if the key holds `expected`. `None` means absent, in both.
    pub async fn compare_and_swap(
        &self,
        key: Bytes,
        expected: Option<Bytes>,
        new: Option<Bytes>,
    ) -> Result<Swap> {
        let (operation, keyspace) = (self.operation(), self.keyspace);
        let writes = BTreeMap::from([(keyspace, Writes::from([(key.clone(), new)]))]);
        // What the nodes would hold is known without a read, unless it is encrypted.
        let is_known = expected.is_none() || !operation.entry()?.is_secret();
        let plain = |value: &Bytes| stored_value(KeyEpoch(0), value);
        let mut guess = is_known.then(|| expected.as_ref().map(plain));
        loop {
            if let Some(stored) = guess {
                let reads = [Read::key(keyspace, key.clone(), stored.as_ref())];
                match self.write(&operation, &reads, &writes).await {
                    Err(error) if error.kind() == ErrorKind::Conflict => operation.retry().await?,
                    outcome => return outcome.map(|()| Swap::Done),
                }
            }
            let row = (self.values(&operation)).get(keyspace, key.clone(), Belief::Attested);
            let (stored, value) = row.await?.map(|row| (row.stored, row.value)).unzip();
            if value != expected {
                return Ok(Swap::Mismatch(value));
            }
            guess = Some(stored);
        }
    }

    /// Starts a transaction, which may use other voting keyspaces too.
    pub fn begin(&self) -> Transaction {
        Transaction::new(self.clone())
    }

    /// Follows the keys that start with `prefix`, from the present round on.
    pub async fn watch(&self, prefix: Bytes) -> Result<Watch> {
        Watch::start(self, prefix).await
    }

    /// Asks one node how a submitted transaction stands.
    pub async fn status(&self, id: SubmissionId) -> Result<TransactionStatus> {
        submit::status(&self.router, id).await
    }

    /// Waits until a submitted transaction is decided, or the timeout has passed.
    pub async fn wait(&self, id: SubmissionId) -> Result<TransactionStatus> {
        submit::wait(&self.router, id).await
    }

    /// Commits `writes` if `reads` still hold. It fails with a conflict if they do not.
    async fn write(
        &self,
        operation: &Operation,
        reads: &[Read],
        writes: &BTreeMap<KeyspaceId, Writes>,
    ) -> Result<()> {
        loop {
            let update = self.values(operation).seal(reads, writes).await?;
            let verdict = self
                .committer
                .commit(&self.router, operation, update)
                .await?;
            self.note_verdict(verdict == Verdict::Aborted(AbortReason::Conflict));
            match verdict {
                Verdict::Committed => return Ok(()),
                Verdict::Aborted(AbortReason::Expired) => {}
                Verdict::Aborted(AbortReason::KeyReplaced) => {
                    let epoch = operation.catalog().epoch;
                    operation.refresh_until(|newer| newer.epoch > epoch).await;
                }
                Verdict::Aborted(reason) => return Err(reason.error()),
            }
            operation.retry().await?;
        }
    }

    fn note_verdict(&self, is_conflict: bool) {
        let catalog = self.router.link().catalog();
        self.router.hints().note_verdict(&catalog, is_conflict);
    }

    fn operation(&self) -> Operation {
        self.router.link().operation(self.keyspace)
    }

    fn values<'a>(&'a self, operation: &'a Operation) -> Values<'a> {
        Values {
            router: &self.router,
            keyring: &self.keyring,
            operation,
            keyspace: self.keyspace,
            mode: self.mode(),
        }
    }

    fn mode(&self) -> ReadMode {
        self.mode.unwrap_or(match self.router.is_connected() {
            true => ReadMode::Fresh,
            false => ReadMode::Local,
        })
    }
}
