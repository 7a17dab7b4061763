//! Runs a cluster from a seed.

pub mod check;
