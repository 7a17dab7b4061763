//! Runs a whole cluster in one thread, from a seed.
//!
//! The nodes and clients are the real protocol code over the real engine. Only the network, the
//! clocks and the disks are made up, and every choice that they make comes from the seed, so a
//! failing run can be replayed exactly.

#![warn(missing_docs, unreachable_pub)]

mod builder;
pub mod check;
mod cluster;
mod faults;
mod machine;
mod message;
mod nemesis;
mod seeds;
mod tasks;
mod timeline;
mod trace;
mod traffic;

pub use builder::Builder;
pub use cluster::{Client, Cluster};
pub use machine::{Disk, Shares};
pub use message::{Conditions, Content, Host, Message, Verdict};
pub use nemesis::Nemesis;
pub use seeds::{first_failing_seed, seeds};
pub use tasks::Task;
