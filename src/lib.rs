//! Quorate is an embedded key-value database. On one machine it is a fast, crash-safe ordered map.
//! On several, the same calls give data that survives lost machines, stolen or altered disks,
//! lying members and long disconnection.
//!
//! Start at [`Db`] for one machine. With the feature `replication`, which is on by default, start
//! at `Node` to run a member of a cluster in your program, and at `Client` to use a cluster.

#![warn(missing_docs, unreachable_pub)]
#![cfg_attr(not(test), warn(clippy::unwrap_used))]

pub use quorate_engine::{
    Batch, Config, Db, Durability, Error, ErrorKind, Event, Iter, Keyspace, Loss, Report, Result,
    Snapshot, Stats, StoreKind, Swap, Transaction, TypedIter, TypedKeyspace, Value, Watcher, check,
    salvage,
};
#[cfg(feature = "replication")]
pub use quorate_replication::{
    AbortReason, Admin, BackupOptions, BackupProgress, BackupSummary, Certificate,
    CertificateRequest, CheckedPolicy, Client, ClusterConfig, Concern, Consistency, Equivocation,
    Grant, Health, Issuer, KeyspaceStatus, Layout, MemberStatus, Node, NodeConfig, Policy,
    ReadMode, Rebuild, Recovered, RekeyProgress, Rekeyed, Renewal, Renewed, Replacement,
    RestoreOptions, Revocation, Right, SharedIter, SharedKeyspace, SharedTransaction,
    SharedWatcher, Spread, Status, SubmissionId, TransactionHandle, TransactionStatus,
    VotingTransaction, recover, redirect,
};

/// How large things may be. Past a limit a call fails with [`ErrorKind::TooLarge`], and nothing
/// changes.
pub mod limits {
    pub use quorate_engine::limits::*;
    #[cfg(feature = "replication")]
    pub use quorate_replication::MAX_REPLICATED_VALUE_BYTES;
}

/// Compiles the programs in the manual.
#[cfg(all(doctest, feature = "replication"))]
#[doc = include_str!("../README.md")]
#[doc = include_str!("../docs/embedded.md")]
#[doc = include_str!("../docs/cluster.md")]
#[doc = include_str!("../docs/policies.md")]
#[doc = include_str!("../docs/protocols/voting.md")]
mod manual {}
