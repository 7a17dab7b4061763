//! Backing up and restoring a cluster: every keyspace's policy and values, read and written through
//! a client. A backup holds no node's state, so restoring one cannot roll a node back.
//!
//! A backup is a local database with the same keyspaces, and one more that holds the manifest.
//! The manifest is written last: without it the backup is unfinished.

mod copy;
mod manifest;
mod restore;
mod save;

pub use copy::BackupProgress;
pub use manifest::BackupSummary;
pub use restore::RestoreOptions;
pub use save::BackupOptions;
