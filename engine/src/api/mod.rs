//! The public handles. They check limits, add each keyspace's prefix to keys, and call the core.
//!
//! Imports point one way: config, transaction → snapshot → db → keyspace → iter → shared → names.
//! The other files add groups of calls to `Db` and `Keyspace`.

mod backup;
pub(crate) mod batch;
pub(crate) mod check;
pub(crate) mod config;
pub(crate) mod db;
pub(crate) mod iter;
pub(crate) mod keyspace;
mod names;
mod shared;
pub(crate) mod snapshot;
pub(crate) mod stats;
pub(crate) mod transaction;
pub(crate) mod typed;
pub(crate) mod update;
pub(crate) mod watch;
mod write;
