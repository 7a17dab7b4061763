//! Quorate's storage engine: ordered keyspaces, snapshots and transactions on one machine.
//!
//! It is a log-structured engine: commits go to a write-ahead log and a memtable, checkpoints flush
//! memtables into an ordered store, and large values are kept apart in value files.
//!
//! Use it through the crate `quorate`, which exports everything here. Start at [`Db`].

#![warn(missing_docs, unreachable_pub)]
#![cfg_attr(not(test), warn(clippy::unwrap_used))]

// Imports point one way: simulation → api → core → layers → store → rows → value, limits, error.
mod api;
mod core;
mod error;
mod layers;
pub mod limits;
mod rows;
#[doc(hidden)]
pub mod simulation;
mod store;
mod value;

pub use crate::core::Durability;
pub use api::batch::Batch;
pub use api::check::{Loss, Report, check, salvage};
pub use api::config::Config;
pub use api::db::Db;
pub use api::iter::Iter;
pub use api::keyspace::Keyspace;
pub use api::snapshot::Snapshot;
pub use api::stats::Stats;
pub use api::transaction::Transaction;
pub use api::typed::{TypedIter, TypedKeyspace};
pub use api::update::Swap;
pub use api::watch::{Event, Watcher};
pub use error::{Error, ErrorKind, Result};
pub use store::StoreKind;
pub use value::Value;
