//! A signed, hash-chained log that members exchange in pairs.
//!
//! Each member appends to a chain of its own and relays the others'. Every event also states the
//! heads of all the chains that its author holds. That statement is a receipt for those chains,
//! and a row of the time-table that says what every member has and may therefore be discarded.
//!
//! The log knows nothing of its payload. Its host decides when to push, pull and discard, and
//! carries [`Message`]s inside its own.

mod chain;
mod event;
mod exchange;
#[cfg(test)]
mod golden;
mod log;

pub use event::{Conviction, Event, EventId, Head, Header, Heads, Realm, Verified};
pub use exchange::{Message, Pull, Received, Supply};
pub use log::Log;
