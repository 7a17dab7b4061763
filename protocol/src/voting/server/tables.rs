//! Voting's tables and record keys.

use crate::runtime::{Service, Table};

/// The committed state is in one of these. The other takes a copy from peers, or is being emptied.
pub(crate) const STATE: [Table; 2] = [table(0), table(1)];
/// The latest rounds, by number.
pub(crate) const HISTORY: Table = table(2);
/// The gossip log.
pub(crate) const LOG: Table = table(3);
/// Entries that this node must keep until they commit, by order of arrival.
pub(crate) const OUTBOX: Table = table(4);
/// Events with a batch that are not in the chains held here.
pub(crate) const STRAYS: Table = table(5);
/// One record under each of the keys below.
pub(crate) const RECORDS: Table = table(6);

pub(crate) const LEDGER_KEY: &[u8] = b"ledger";
pub(crate) const ACCEPTOR_KEY: &[u8] = b"acceptor";
pub(crate) const PROOF_KEY: &[u8] = b"proof";
pub(crate) const EVICTIONS_KEY: &[u8] = b"evictions";
pub(crate) const BORROWED_KEY: &[u8] = b"borrowed";
pub(crate) const UNDONE_KEY: &[u8] = b"undone";

const fn table(number: u8) -> Table {
    Table::new(Service::Voting, number)
}
