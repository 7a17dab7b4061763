//! Secure weighted voting: one commit order for the catalog and for every voting keyspace.
//!
//! Members propose batches of transactions and vote on them in the gossip log. Each node counts
//! the votes for itself with the [`rule`], and runs each round's winner against its ledger. Whoever
//! cannot count (a client, or a member that has no vote or fell far behind) asks a [`query`], and
//! believes the answer only if more voters sign it than may be Byzantine.
//!
//! # Invariants
//!
//! - A node's vote in a round never changes.
//! - A decided round is never decided otherwise, and a node's position only rises. The exception is
//!   a rollback, which takes more liars than the node's tolerance.
//! - The committed state is a function of the order of winners alone.
//! - Safety rests on the rule, never on the sequencer or on a clock.
//!
//! # Map
//!
//! | Module | Holds |
//! |---|---|
//! | [`rule`] | the commit rule, as a pure function |
//! | [`submission`], [`batch`] | signed transactions, and the batches and events that carry them |
//! | [`query`], [`eviction`] | what voters sign for others, and the root's notices |
//! | [`message`] | all requests, replies and messages between members |
//! | `client/` | [`Handle`], and the root's side of an eviction |
//! | `server/` | [`Server`], and everything that only a node needs |
//!
//! There is no `background/`: a node never acts as a caller here. Its periodic work is in the
//! server's `tick`.

pub mod batch;
mod client;
pub mod eviction;
#[cfg(test)]
mod golden;
pub mod message;
pub mod query;
pub mod rule;
mod server;
pub mod submission;

pub use batch::realm;
pub use client::{Change, Handle, ReadMode, Transaction, TransactionStatus, Watch, evict, undone};
pub use server::{
    CommittedRound, Observer, SERVICES, Server, Settings, has_lost_state, position,
    recent_positions, salvage, state_digest,
};
pub use submission::{AbortReason, SubmissionId, Verdict};
