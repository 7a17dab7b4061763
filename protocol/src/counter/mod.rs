//! Counter keyspaces: an addition needs a write quorum, which may be one node.
//!
//! A counter is a set of records that nodes merge in any order. A *lane* holds the running sum of
//! one client's successive additions, so a repeated message changes nothing. Lanes belong to
//! *generations*, which each node closes by itself some time after their last use. A *fold* stands
//! for all lanes of the generations below its floor, which a read quorum had closed.
//!
//! Every write quorum meets that read quorum in an honest node, so every fold has all that was
//! acknowledged below its floor. Rival folds differ only in additions that failed in doubt, and
//! need no agreement. Clocks decide when to close, and nothing else.

mod add;
mod chore;
mod fold;
#[cfg(test)]
mod golden;
mod handle;
mod ledger;
mod quorums;
mod read;
mod record;
mod request;
mod server;
mod store;
mod tally;

pub use chore::run_background;
pub use handle::Handle;
pub use record::{Generation, Kind, Record};
pub use request::{Page, Probed, Request, Rows};
pub use server::Server;
pub use store::{RECORDS, salvage};
