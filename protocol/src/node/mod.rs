//! A member without its I/O: the protocols' servers, run in groups of steps over one database.

mod core;
mod message;
mod renewal;
mod servers;

pub use self::core::{Core, Durable, Setup, stored_catalog};
pub use message::{GetStatus, NodeRequest, NodeStatus, Renew};
pub use renewal::deliver_certificate;
pub use servers::{OpenServers, Servers, background_tasks, open_servers};
