//! Counter keyspaces: an addition needs a write quorum, which may be one node.
//!
//! A counter is a state-based CRDT: a set of records that nodes merge in any order. A *subtotal*
//! is the running sum of one client's successive additions, so a repeated message changes nothing.
//! Subtotals belong to *generations*, which each node closes by itself some time after their last
//! use. A *fold* replaces all subtotals of the generations below its *floor*, which a read quorum
//! had closed.
//!
//! Every write quorum meets that read quorum in an honest node, so every fold has all that was
//! acknowledged below its floor. Rival folds differ only in additions that failed in doubt, and
//! need no agreement. Clocks decide when to close, and nothing else.
//!
//! | Part | Job |
//! |---|---|
//! | `record` | subtotals and folds, their signatures, and which of two prevails |
//! | `merged` | one counter, merged from several nodes' records |
//! | `message` | requests and replies |
//! | `client` | adding, reading, folding and re-encrypting |
//! | `server` | a node's replicas: their generations and stored records |
//! | `background` | anti-entropy, folding by nodes, and the end of a move |

mod background;
mod client;
#[cfg(test)]
mod golden;
mod merged;
mod message;
mod record;
mod server;

pub use background::run_background;
pub use client::Handle;
pub use message::{
    Add, CounterRecords, CounterRequest, Fence, Merge, PageSummary, Probe, ProbeReply, Read,
    RecordPage, RecordPosition, RecordRange, Summarize,
};
pub use record::{Generation, Record, RecordId, RecordKind};
pub use server::{RECORDS, Server, salvage};
