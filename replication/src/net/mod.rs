//! Runs the protocols over TCP and mutual TLS 1.3. There is no plaintext mode.
//!
//! A node is one thread. It takes the requests that have arrived on all connections, makes their
//! writes durable in one group commit, and then writes each connection's answers together. A client
//! is one thread too, so concurrent callers share writes to the socket, and syncs on the node.
//!
//! | Side | Modules, each of which uses only those after it, and the shared ones |
//! |---|---|
//! | serving | `listener` accepts and reads, `quota` limits each key, `driver` runs the node |
//! | calling | `dialer` picks the route, `connection` is a remote node, `local` one in this process |
//! | shared | `outbox` writes, `frame` is the wire format, `tls` authenticates, `runtime` is the thread |
//!
//! A node also calls its peers, so the serving side uses the calling side, and never the reverse.

mod connection;
mod dialer;
mod driver;
mod frame;
mod listener;
mod local;
mod outbox;
mod quota;
mod runtime;
mod tls;

pub use dialer::Dialer;
pub(crate) use driver::Driver;
pub use frame::{Frame, FrameReader};
pub(crate) use listener::{bind, listen};
pub use local::LocalNode;
pub(crate) use runtime::random_seed;
pub use runtime::{Runtime, block_on};
pub use tls::{Tls, wire_version};
