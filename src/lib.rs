//! Quorate.

pub use quorate_engine::*;
