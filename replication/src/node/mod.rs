//! A member without its I/O: the protocols' servers, run in groups of steps over one database.

mod core;
mod servers;
mod status;

pub use self::core::{Core, Durable, Setup, stored_catalog};
pub use servers::{OpenServers, Servers, chores, open_servers};
pub use status::{NodeRequest, NodeStatus};
