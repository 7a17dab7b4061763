//! What every protocol is written against.
//!
//! A node's half of a protocol is a [`Server`]: it is given a [`Step`] and a request, and leaves
//! writes and messages in the step. A client's half is an `async fn` over a [`Link`], which makes
//! [`Fanout`]s of requests within one [`Operation`]. Time, randomness and the network come in
//! through `Step` and [`Network`], so the real driver and the simulator run the same code.

mod background;
mod batch_times;
mod batcher;
mod call;
mod catalog;
mod chunks;
mod fanout;
mod linger;
mod link;
mod merge;
mod message;
mod network;
mod operation;
mod report;
mod request;
mod server;
mod span;
mod step;
mod storage;

pub(crate) use background::for_each_keyspace;
pub(crate) use batcher::{Batcher, Unanswered, Waiter, Workers};
pub use call::{Call, Caller, ReplyTo, Ticket};
pub use catalog::{CatalogRequest, Propose, Since, propose, propose_if};
pub use chunks::{SizeLimit, chunks_by_size};
pub use fanout::Fanout;
pub use link::Link;
pub(crate) use merge::merge_by_key;
pub use message::{Answer, Envelope, Refusal, Service};
pub use network::{Network, Responder};
pub use operation::Operation;
pub use report::{Finding, Gauge, Report, Severity};
pub(crate) use request::requests;
pub use request::{InKeyspace, Message, Request};
pub use server::{Server, TICK};
pub use span::{Page, Span, Swap, Writes};
pub use step::{Clock, Output, ShareFiles, Step};
pub use storage::{EraseBudget, Storage, Table};

/// The seeded generator behind every random choice that a protocol makes.
pub type Random = rand_chacha::ChaCha20Rng;

/// The longest replicated key.
pub const MAX_KEY_BYTES: usize = 32 << 10;
/// The longest replicated value.
pub const MAX_VALUE_BYTES: usize = 64 << 20;
/// The longest request or reply: room for two values, and what goes with them.
pub const MAX_MESSAGE_BYTES: usize = 2 * MAX_VALUE_BYTES + (8 << 20);
