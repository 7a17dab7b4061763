//! The engine, through its public calls. `docs/testing.md` tells how to run the long tests.

mod calls;
mod concurrency;
#[cfg(target_os = "linux")]
mod crashes;
mod damage;
mod faults;
mod fixtures;
mod large;
mod model;
mod opening;
mod properties;
#[cfg(target_os = "linux")]
mod resources;
mod space;
mod support;
mod typed;
