//! Quorum keyspaces: linearizable keys and strictly serializable transactions, with no leader.
//!
//! Every write is an *intent* with a version of its own. `docs/protocols/quorum.md` argues from
//! these invariants:
//!
//! - An intent is committed or aborted once, and only after a write quorum held it can it commit.
//! - A node keeps a trace of each commit that it took part in: the intent, its rows, or later rows.
//!   Every read quorum therefore meets every earlier commit.
//! - A node holds no two intents that conflict.
//! - Watermarks and Paxos ballots only rise, and are durable before a peer hears of them.
//!
//! | Module | Job |
//! |---|---|
//! | [`message`] | every request and reply |
//! | `client` | reads, writes, and resolving other writers' intents |
//! | [`server`] | a node's replica of each keyspace |
//! | `background` | anti-entropy, repair and moves, which a node runs as a client of its peers |
//! | [`version`], [`intent`], [`outcome`], [`part`], [`watermarks`] | the records that all three share |
//! | `quorums` | which sets of nodes are enough |
//! | [`signed`], [`signing`], `merkle` | clients' signatures, where nodes may be Byzantine |

mod background;
mod client;
#[cfg(test)]
mod golden;
pub mod intent;
mod merkle;
pub mod message;
pub mod outcome;
pub mod part;
mod quorums;
pub mod server;
pub mod signed;
pub mod signing;
pub mod version;
pub mod watermarks;

pub use background::run_background;
pub use client::{Handle, Transaction};
pub use server::{Server, salvage};
