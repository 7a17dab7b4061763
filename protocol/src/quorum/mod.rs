//! Quorum keyspaces: linearizable keys and strictly serializable transactions, with no leader.
//!
//! Every write is an *intent* with a version of its own, which is committed or aborted exactly
//! once. A committed intent is on a write quorum, so every read quorum meets it, either as a row or
//! still undecided. `docs/protocols/quorum.md` has the whole argument.
//!
//! `client` and `node` are the two halves. `repair` runs on each node as a client of its peers.

mod background;
mod client;
#[cfg(test)]
mod golden;
pub mod intent;
pub mod marks;
pub mod message;
pub mod outcome;
pub mod part;
pub mod proof;
mod quorums;
pub mod server;
mod tree;
pub mod version;

pub use background::run_background;
pub use client::{Handle, Transaction};
pub use server::{Server, salvage};

use crate::catalog::KeyspaceEntry;
use crate::policy::Consistency;

/// Whether a keyspace is this protocol's. Counters have one of their own.
pub fn is_ours(entry: &KeyspaceEntry) -> bool {
    entry.policy.consistency() == Consistency::Quorum && !entry.policy.counter()
}
