//! Changing the catalog, and judging the cluster's health. Nothing here does I/O of its own.

mod propose;

pub use propose::propose;
