//! Quorate's storage engine: ordered keyspaces, snapshots and transactions on one machine.

mod batch;
mod db;
mod error;
mod keyspace;
#[doc(hidden)]
pub mod simulation;
mod value;

pub use batch::{Batch, Swap};
pub use db::{Config, Db};
pub use error::{Error, ErrorKind, Result};
pub use keyspace::{Iter, Keyspace};
pub use value::Value;
