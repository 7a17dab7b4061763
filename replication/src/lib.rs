//! Quorate's replication: identities, the protocols, and the nodes and clients that run them.
//!
//! Use it through the `quorate` crate. The hidden modules are public only so that the simulator
//! and the tests can drive them, and may change in any release.

#[doc(hidden)]
pub mod admin;
#[doc(hidden)]
pub mod catalog;
#[doc(hidden)]
pub mod causal;
#[doc(hidden)]
pub mod codec;
#[doc(hidden)]
pub mod coding;
#[doc(hidden)]
pub mod counter;
#[doc(hidden)]
pub mod folder;
#[doc(hidden)]
pub mod gossip;
#[doc(hidden)]
pub mod identity;
#[doc(hidden)]
pub mod ids;
#[doc(hidden)]
pub mod net;
#[doc(hidden)]
pub mod node;
#[doc(hidden)]
pub mod policy;
#[doc(hidden)]
pub mod protocol;
#[doc(hidden)]
pub mod quorum;
#[doc(hidden)]
pub mod secrecy;
#[doc(hidden)]
pub mod voting;

mod client;
mod host;
mod recovery;

pub use admin::{Concern, Health, KeyspaceStatus, MemberStatus, Status};
pub use causal::{Equivocation, Rebuild};
pub use client::{Admin, Client, Replacement, SharedIter, SharedKeyspace, SharedTransaction};
pub use client::{SharedWatcher, TransactionHandle, VotingTransaction};
pub use folder::{CertificateRequest, ClusterConfig, Issuer};
pub use host::{Node, NodeConfig};
pub use identity::{Grant, Right};
pub use policy::{CheckedPolicy, Consistency, Layout, Policy, Spread};
pub use recovery::{Recovered, recover};
pub use secrecy::{RekeyProgress, Rekeyed};
pub use voting::{AbortReason, ReadMode, SubmissionId, TransactionStatus};
