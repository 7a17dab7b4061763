//! Monotonic and causal keyspaces: cheap reads and writes on nodes of which `b` may lie.
//!
//! Nodes only keep and spread signed writes. It is the client that enforces the order, by its
//! [`Context`]: it takes nothing older than what it has seen. All that enters a context is first
//! on `b + 1` nodes, so an honest node has it and every honest node will.

mod batch;
mod client;
mod clocks;
mod context;
mod equivocation;
mod frontier;
#[cfg(test)]
mod golden;
mod message;
mod quorums;
mod saved;
mod server;
mod stamp;

pub use batch::{Batch, Draft, Header, Slot, Verified, Write};
pub use client::{Handle, Rebuild};
pub use context::Context;
pub use equivocation::Equivocation;
pub use frontier::{Coverage, Frontier, Mark, Position, Witness};
pub use message::*;
pub use saved::{SavedContext, Snapshot};
pub use server::{MAX_HELD_PER_CALLER, Server, run_background, salvage};
pub use stamp::{Stamp, Writer};

use crate::catalog::KeyspaceEntry;
use crate::policy::Consistency;

/// Whether this protocol serves the keyspace.
pub fn is_ours(entry: &KeyspaceEntry) -> bool {
    matches!(
        entry.policy.consistency(),
        Consistency::Monotonic | Consistency::Causal
    )
}

/// Whether writes carry their writer's context.
fn tracks_causes(entry: &KeyspaceEntry) -> bool {
    entry.policy.consistency() == Consistency::Causal
}

/// A key as messages show it.
fn show(key: &[u8]) -> String {
    let more = if key.len() > 64 { "…" } else { "" };
    format!("\"{}{more}\"", key[..key.len().min(64)].escape_ascii())
}
