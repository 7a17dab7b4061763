//! The tasks that a node runs as a caller of itself and of its peers.
//!
//! Anti-entropy is not among them: it needs no replies, so the server drives it from its ticks.

mod moves;

pub use moves::run_background;
