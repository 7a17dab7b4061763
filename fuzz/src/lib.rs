//! What the two targets for replication share: valid inputs, a way to alter them, and a limit on
//! memory.

#![cfg(feature = "replication")]

pub mod allocator;
pub mod fields;
pub mod recording;
pub mod workload;

use std::fs;
use std::path::Path;

use quorate_protocol::ids::Digest;

/// Adds inputs to the corpus of `target`. libFuzzer reads it after the target's `init`.
pub fn sow(target: &str, seeds: impl IntoIterator<Item = impl AsRef<[u8]>>) {
    let corpus = Path::new(env!("CARGO_MANIFEST_DIR")).join("corpus");
    let folder = corpus.join(target);
    fs::create_dir_all(&folder).unwrap();
    for seed in seeds {
        let name = format!("seed-{}", Digest::of(seed.as_ref()));
        fs::write(folder.join(name), seed).unwrap();
    }
}
