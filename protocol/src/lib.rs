//! Quorate's replication protocols, with no sockets, files, threads or clock.
//!
//! Messages, time and randomness come in as arguments, so a real node and the simulator run the
//! same code. Use it through the crate `quorate`: this one may change in any release.

#![warn(missing_docs, unreachable_pub)]
#![cfg_attr(not(test), warn(clippy::unwrap_used))]

// Each group imports only from those above it.

pub mod codec;
pub mod ids;

pub mod identity;
pub mod policy;

pub mod catalog;
pub mod coding;

pub mod runtime;

pub mod gossip;
pub mod secrecy;

pub mod causal;
pub mod counter;
pub mod quorum;
pub mod voting;

pub mod node;

pub mod health;

// These tests read their fixtures from files, and open a temporary database.
#[cfg(test)]
#[allow(clippy::disallowed_methods, clippy::disallowed_types)]
mod golden;
