//! A client's half of voting. It trusts a node in its own process, and otherwise only signatures.

mod ask;
mod calls;
mod combine;
mod commit;
mod evict;
mod transaction;
mod watch;

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;

pub use commit::{TransactionStatus, undone};
pub use evict::evict;
pub use transaction::Transaction;
pub use watch::{Change, Watch};

use crate::catalog::Style;
use crate::ids::{KeyspaceId, NodeId};
use crate::runtime::{Link, Operation};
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

/// The calls on one voting keyspace. Clones share what they learn, and their signatures.
#[derive(Clone)]
pub struct Handle {
    link: Link,
    keyspace: KeyspaceId,
    keyring: Keyring,
    mode: Option<ReadMode>,
    tolerance: Option<usize>,
    shared: Arc<Shared>,
}

#[derive(Default)]
struct Shared {
    hints: Mutex<Hints>,
    queue: Mutex<combine::Queue>,
}

#[derive(Default)]
struct Hints {
    /// The node to ask first.
    relay: Option<NodeId>,
    /// How many transactions in a row have met a conflict.
    conflicts: u32,
    /// The latest round of an answer that was believed.
    believed_round: u64,
    /// The round that some node last claimed, and when.
    claimed_round: Option<(u64, Duration)>,
}

impl Handle {
    pub fn new(link: Link, keyspace: KeyspaceId, keyring: Keyring) -> Self {
        Self {
            link,
            keyspace,
            keyring,
            mode: None,
            tolerance: None,
            shared: Arc::default(),
        }
    }

    #[must_use]
    pub fn with_timeout(&self, timeout: Duration) -> Self {
        Self {
            link: self.link.with_timeout(timeout),
            ..self.clone()
        }
    }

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
        Self {
            tolerance: Some(liars),
            // What one handle believed is no reason for a more careful one to.
            shared: Arc::default(),
            ..self.clone()
        }
    }

    pub fn keyspace(&self) -> KeyspaceId {
        self.keyspace
    }

    fn operation(&self) -> Operation {
        self.link.operation(self.keyspace)
    }

    fn is_connected(&self) -> bool {
        self.link.catalog().style == Style::Connected
    }

    fn mode(&self) -> ReadMode {
        self.mode.unwrap_or(match self.is_connected() {
            true => ReadMode::Fresh,
            false => ReadMode::Local,
        })
    }
}
