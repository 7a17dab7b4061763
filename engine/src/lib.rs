//! Quorate's storage engine: ordered keyspaces, snapshots and transactions on one machine.

mod error;

pub use error::{Error, ErrorKind, Result};
