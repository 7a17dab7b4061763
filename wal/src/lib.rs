//! Quorate's write-ahead log: records in, records out.
//!
//! Records have consecutive positions, starting at 1. Those that wait for the disk at the same
//! time share one write and one sync. After a crash, [`Recovery`] returns a prefix of the records
//! that includes every synced one, or reports damage: never a silently shorter history.
//!
//! This crate is an internal part of Quorate, and its interface may change with any release.

mod closed;
pub mod disk;
mod error;
mod frame;
mod head;
mod log;
mod reader;
mod recovery;
mod salvage;
mod segment;

pub use closed::{Closed, LONG_RECORD_BYTES, read_kept};
pub use error::{Error, Result};
pub use log::Log;
pub use recovery::Recovery;
pub use salvage::salvage;
