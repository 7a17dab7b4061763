//! Monotonic and causal keyspaces: cheap reads and writes on nodes of which `b` may be Byzantine.
//!
//! Nodes only store signed writes and spread them by anti-entropy. The client enforces the order:
//! a session accepts nothing older than its [`Context`]. See `docs/protocols/causal.md`.
//!
//! # Invariants
//!
//! - A version is on `b + 1` nodes before it enters a context, so an honest node has it, and every
//!   honest node will.
//! - A session's context never goes back, unless its owner resets it.
//! - Positions in a feed, a node's [`Coverage`] of each feed, and frontiers only rise.
//! - A node keeps each key's versions in the order of their [`Stamp`]s, and never drops the newest.
//!
//! # Map
//!
//! | Module | Job |
//! |---|---|
//! | `message` | Every request and reply |
//! | `client` | Sessions: reading, writing, and folding, saving and resuming a context |
//! | `server` | Replicas: storage, the hold-back queue, anti-entropy and witnessing |
//! | `background` | A node's part in moving a keyspace |
//! | `stamp`, `batch`, `equivocation` | Versions, signed writes, and proofs against a writer |
//! | `context`, `frontier`, `saved` | What a session has seen, in memory and on the nodes |
//! | `quorums`, `clocks`, `quote` | Quorum sizes, the cluster's time, and keys in messages |

mod background;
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
mod quote;
mod saved;
mod server;
mod stamp;

pub use background::run_background;
pub use batch::{Batch, Draft, Header, VerifiedBatch, Write, WriteSlot};
pub use client::{Handle, Rebuild};
pub use context::Context;
pub use equivocation::Equivocation;
pub use frontier::{Coverage, Frontier, Position, Watermark, Witness};
pub use message::*;
pub use saved::{ContextSnapshot, SavedContext};
pub use server::{MAX_HELD_PER_CALLER, Server, salvage};
pub use stamp::{Stamp, Version, Writer};
