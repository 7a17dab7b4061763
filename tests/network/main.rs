//! What all protocols stand on: embedded nodes and clients over loopback, and group commit.

mod administration;
mod calls;
mod embedding;
#[path = "../../cli/src/files.rs"]
mod files;
mod frames;
mod groups;
mod rollback;
mod strangers;
mod support;
mod transactions;
