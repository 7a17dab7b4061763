//! Quorate's nodes and clients: the protocols of `quorate-protocol` on threads, sockets and files.
//!
//! Use it through the `quorate` crate. The hidden modules are public only so that the tests can
//! drive them, and may change in any release.
//!
//! Each module imports only those before it: `folder`, `net`, `client`, and then `host`, `backup`
//! and `recovery`.

#![warn(missing_docs, unreachable_pub)]
#![cfg_attr(not(test), warn(clippy::unwrap_used))]

#[doc(hidden)]
pub mod folder;
#[doc(hidden)]
pub mod net;

mod backup;
mod client;
mod host;
mod recovery;

pub use backup::{BackupOptions, BackupProgress, BackupSummary, RestoreOptions};
pub use client::{
    Admin, Client, Renewal, Renewed, Replacement, Revocation, SharedIter, SharedKeyspace,
    SharedTransaction,
};
pub use client::{SharedWatcher, TransactionHandle, VotingTransaction};
pub use folder::{Certificate, CertificateRequest, ClusterConfig, Issuer, redirect};
pub use host::{Node, NodeConfig};
pub use quorate_protocol::causal::{Equivocation, Rebuild};
pub use quorate_protocol::health::{Concern, Health, KeyspaceStatus, MemberStatus, Status};
pub use quorate_protocol::identity::{Grant, Right};
pub use quorate_protocol::policy::{CheckedPolicy, Consistency, Layout, Policy, Spread};
pub use quorate_protocol::secrecy::{RekeyProgress, Rekeyed};
pub use quorate_protocol::voting::{AbortReason, ReadMode, SubmissionId, TransactionStatus};
pub use recovery::{Recovered, recover};

/// The longest value in a replicated keyspace: 64 MiB.
pub const MAX_REPLICATED_VALUE_BYTES: usize = quorate_protocol::runtime::MAX_VALUE_BYTES;
