//! Records what clients did and saw, and checks that history against a consistency model.
//!
//! A recorder is a cheap handle that tasks or threads share. It orders calls and returns by when
//! it was told of them, so it needs no clock and serves the simulator and real processes alike.
//! A call that is dropped before it is finished, as when its client dies, has an unknown outcome.

mod registers;
mod sessions;
mod transactions;

pub use registers::{RegisterCall, Registers};
pub use sessions::{Knowledge, Promise, Session, SessionWrite, Sessions};
pub use transactions::{TransactionCall, Transactions, decode_list};

use std::fmt;

/// Why a history breaks its consistency model, in words.
#[derive(Clone, PartialEq, Eq)]
pub struct Violation(pub String);

impl fmt::Display for Violation {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(&self.0)
    }
}

// `unwrap` prints this form, and an explanation of many lines is unreadable when escaped.
impl fmt::Debug for Violation {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, formatter)
    }
}

impl std::error::Error for Violation {}

fn show(bytes: &[u8]) -> String {
    let shown = bytes[..bytes.len().min(32)].escape_ascii();
    let more = if bytes.len() > 32 { "…" } else { "" };
    format!("\"{shown}{more}\"")
}
