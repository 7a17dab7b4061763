//! A member without its I/O: the protocols' servers, run in groups of steps over one database.

mod core;
mod message;
mod release;
mod renewal;
mod servers;
mod tables;

pub use self::core::{Core, Durable, Setup};
pub use message::{GetRelease, GetStatus, NodeRequest, NodeStatus, Renew};
pub use release::Release;
pub use renewal::deliver_certificate;
pub use servers::{OpenServers, Servers, background_tasks, open_servers};
pub use tables::stored_catalog;
