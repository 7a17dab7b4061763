//! Quorate's write-ahead log: records in, records out.
//!
//! Each record has a *position*, its log sequence number; they are consecutive and start at 1.
//! Records that wait for the disk at the same time share one write and one sync (group commit).
//! After a crash, [`Recovery`] returns a prefix of the records that includes every synced one, or
//! reports damage: never a silently shorter history.
//!
//! On disk the log is a series of *segment* files, each a series of checksummed *frames*, and a
//! file `head` that lists the segments.
//!
//! This crate is an internal part of Quorate, and its interface may change with any release.

#![warn(missing_docs, unreachable_pub)]
#![cfg_attr(not(test), warn(clippy::unwrap_used))]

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

pub use closed::{ClosedSegment, LONG_RECORD_BYTES, read_kept};
pub use error::{Error, Result};
pub use log::Log;
pub use recovery::Recovery;
pub use salvage::salvage;
