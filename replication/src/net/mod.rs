//! Drives the protocols over TCP and mutual TLS 1.3. There is no other mode.
//!
//! A node is one thread: it takes the requests that have arrived on all connections, commits them
//! as one group, and writes each connection's answers at once. A client is one thread too, so the
//! requests of concurrent callers share writes to the socket, and then syncs on the node.

mod connection;
mod dialer;
mod driver;
mod frame;
mod home;
mod listener;
mod outbox;
mod quota;
mod runtime;
mod tls;

pub use dialer::Dialer;
pub use driver::Driver;
pub use frame::{Frame, FrameReader};
pub use home::Home;
pub use listener::{bind, listen};
pub use runtime::{Runtime, block_on, random_seed};
pub use tls::{Tls, WIRE_VERSION};
