//! Where voting keeps what.

use crate::runtime::{Service, Table};

/// The committed state is in one of these. The other takes a copy from peers, or is being emptied.
pub const STATE: [Table; 2] = [table(0), table(1)];
/// The latest rounds, by number.
pub const HISTORY: Table = table(2);
pub const LOG: Table = table(3);
/// Entries that this node must see through, by order of arrival.
pub const OUTBOX: Table = table(4);
/// Events with a batch that are not in the chains held here.
pub const STRAYS: Table = table(5);
/// One record under each of the keys below.
pub const RECORDS: Table = table(6);

pub const LEDGER_KEY: &[u8] = b"ledger";
pub const ACCEPTOR_KEY: &[u8] = b"acceptor";
pub const PROOF_KEY: &[u8] = b"proof";
pub const EVICTIONS_KEY: &[u8] = b"evictions";
pub const BORROWED_KEY: &[u8] = b"borrowed";
pub const UNDONE_KEY: &[u8] = b"undone";

const fn table(number: u8) -> Table {
    Table::new(Service::Voting, number)
}
