//! A signed, hash-chained log that members spread by anti-entropy, in pairs.
//!
//! Each member appends to a chain of its own and relays the others'. Every event also states the
//! heads of all the chains that its author holds. That statement is a receipt for those chains,
//! and a row of the time-table (a matrix clock), which shows what may be discarded.
//!
//! The log knows nothing of its payload. Its host decides when to push, pull and discard, and
//! carries [`Message`]s inside its own.

mod chain;
mod event;
mod exchange;
#[cfg(test)]
mod golden;
mod log;
mod message;
mod receipts;
mod store;

pub use event::{Conviction, Event, EventId, Head, Header, Heads, Realm, VerifiedEvent};
pub use exchange::{Received, receive};
pub(crate) use exchange::{has_news, pull, supply};
pub use log::Log;
pub use message::{Message, Pull, Supply};
