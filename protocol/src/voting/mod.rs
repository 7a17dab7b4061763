//! Secure weighted voting: one commit order for the catalog and for every voting keyspace.
//!
//! Members propose batches of transactions and vote on them in the gossip log. Each node counts
//! the votes for itself with the [`rule`], and runs each round's winner against its ledger. Whoever
//! cannot count, be it a client or a member that has no vote or fell far behind, asks a [`query`]
//! and believes the answer only if more voters sign it than may be lying.

pub mod batch;
mod client;
mod desk;
pub mod eviction;
#[cfg(test)]
mod golden;
mod inspect;
mod ledger;
pub mod message;
mod outbox;
mod peers;
mod proofs;
pub mod query;
pub mod rule;
pub mod sequencer;
mod server;
mod settings;
pub mod submission;
mod tables;
mod tally;
mod transfer;

pub use batch::realm;
pub use client::{Change, Handle, ReadMode, Transaction, TransactionStatus, Watch, evict, undone};
pub use inspect::{has_lost_state, position, recent_positions, salvage, state_digest};
pub use ledger::Effects;
pub use server::{SERVICES, Server};
pub use settings::{Decision, Settings};
pub use submission::{AbortReason, SubmissionId, Verdict};
