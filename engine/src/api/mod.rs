//! The public handles. They check limits, add each keyspace's prefix to keys, and call the core.

mod backup;
pub mod batch;
pub mod check;
pub mod config;
pub mod db;
pub mod iter;
pub mod keyspace;
mod names;
pub mod snapshot;
pub mod stats;
pub mod transaction;
pub mod typed;
pub mod update;
pub mod watch;
mod write;
