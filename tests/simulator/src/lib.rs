//! Runs a cluster from a seed.
