//! Quorum keyspaces in the simulator: scenarios, every pair of quorums, and random campaigns.

mod batching;
mod campaign;
mod costs;
mod every_quorum;
mod faults;
mod liar;
mod moves;
mod rights;
mod tampering;
mod transactions;
mod workload;
mod world;
