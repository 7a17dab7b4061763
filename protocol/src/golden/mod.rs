//! Tests that hold today's code to the bytes that releases have sent, signed and stored.
//!
//! Each area lists what it pins in a `golden` module of its own. The data is in `tests/fixtures`:
//!
//! - `format-N/*.hex` holds the bytes, under labels that are not Rust names. A file is written
//!   once, by the code that introduces the format, and never edited.
//! - `names/*.txt` says which field or variant each position in those bytes stands for. Two fields
//!   of one type can trade places without a changed byte, and only their names show it.
//!
//! After a rename, or after a variant's fields have become a struct, rewrite the names and review
//! the diff. This refuses a name that has moved:
//!
//! ```text
//! QUORATE_GOLDEN=names cargo test --workspace --lib golden
//! ```
//!
//! After adding a type, a variant or a specimen, freeze what earlier formats lack in a new folder.
//! No file is written twice, so to add to a format that is not yet released, delete its folder first.
//!
//! ```text
//! QUORATE_GOLDEN=format-2 cargo test --workspace --lib golden -- --test-threads 1
//! ```

mod cluster;
mod common;
mod complete;
mod frozen;
mod names;
mod replay;
mod types;
mod walker;

pub(crate) use cluster::Cluster;
pub(crate) use frozen::{Frozen, assert_verifies};
pub(crate) use replay::{Folder, replay};
pub(crate) use types::Types;
