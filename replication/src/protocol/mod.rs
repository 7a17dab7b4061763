//! What every protocol is written against. Nothing here, or above it up to `net`, does I/O.
//!
//! A node's half of a protocol is a [`Server`]: it is given a [`Step`] and a request, and leaves
//! writes and messages in the step. A client's half is an `async fn` over a [`Link`], which makes
//! [`Round`]s of requests within one [`Operation`]. Time, randomness and the network come in
//! through `Step` and [`Network`], so the real driver and the simulator run the same code.

mod calls;
mod crowd;
mod link;
mod message;
mod network;
mod operation;
mod refresh;
mod report;
mod round;
mod server;
mod step;
mod storage;

pub use calls::{Page, Span, Swap, Writes};
pub use crowd::{Crowd, Linger};
pub use link::Link;
pub use message::{Answer, Envelope, Refusal, Service};
pub use network::{Network, Responder};
pub use operation::Operation;
pub use report::{Finding, Gauge, Report, Severity};
pub use round::Round;
pub use server::{Call, Caller, Server, TICK, Ticket};
pub use step::{Clock, Output, ShareFiles, Step};
pub use storage::{Storage, Table};

/// The seeded generator behind every random choice that a protocol makes.
pub type Random = rand_chacha::ChaCha20Rng;

/// The longest replicated key.
pub const MAX_KEY_BYTES: usize = 32 << 10;
/// The longest replicated value.
pub const MAX_VALUE_BYTES: usize = 64 << 20;
/// The longest request or reply: room for two values, and what goes with them.
pub const MAX_MESSAGE_BYTES: usize = 2 * MAX_VALUE_BYTES + (8 << 20);
