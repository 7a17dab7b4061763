//! The stored records and their keys, for the golden tests.

pub(crate) use super::ledger::history::Record;
pub(crate) use super::ledger::{Anchor, rows};
pub(crate) use super::rounds::BorrowedTolerance;
pub(crate) use super::sequencer::paxos::Acceptor;
