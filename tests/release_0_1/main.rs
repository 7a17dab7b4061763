//! A user's program, written against release 0.1, that uses all of that release's public API.
//!
//! NEVER EDIT THIS FOLDER. If a change breaks this program, it breaks users' programs too: mend the
//! library. New API gets new tests elsewhere. `.ci/frozen` checks that these files are unchanged.
//!
//! It needs only `std`, `serde` and `quorate`, and no later lint or format applies to it.

#![allow(unknown_lints, warnings, deprecated, unused, missing_docs, unreachable_pub)]
#![allow(clippy::all, clippy::pedantic, clippy::nursery, clippy::restriction)]
#![cfg(feature = "replication")]

mod cluster;
mod local;
mod policies;
mod support;
mod traits;
