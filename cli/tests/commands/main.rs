//! Tests of the `quorate` program as its users run it, with real processes and real folders.

mod support;
mod usage;
