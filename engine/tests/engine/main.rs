//! The engine, through its public calls. `docs/durability.md` tells how to run the long tests.

mod model;
mod properties;
mod support;
