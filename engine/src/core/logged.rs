//! Where large values lie in the log. A segment that holds little else becomes a value file as it
//! is, and so they are written once.

use std::collections::BTreeMap;

use quorate_wal::Closed;

use crate::layers::{LARGE_BYTES, large_put};
use crate::rows::{Bytes, Write};

const _: () = assert!(LARGE_BYTES >= quorate_wal::LONG_RECORD_BYTES);

/// For each key, its last large value's record and its offset in that. Later small values and
/// removals are not noted, so ask only about a key whose newest value is large.
#[derive(Default)]
pub(super) struct Places(BTreeMap<Bytes, (u64, usize)>);

/// The segment that was closed with a memtable.
pub(super) struct Logged {
    pub segment: Closed,
    pub places: Places,
}

/// Encodes a commit, and returns the key and the offset in the record of each large value.
pub(super) fn encode(writes: &[Write], buffer: &mut Vec<u8>) -> Vec<(Bytes, usize)> {
    let (start, mut large) = (buffer.len(), Vec::new());
    for write in writes {
        write.encode(buffer);
        // A put's encoding ends with its value.
        if let Some((key, value)) = large_put(write) {
            large.push((key.clone(), buffer.len() - start - value.len()));
        }
    }
    large
}

impl Places {
    pub fn note(&mut self, position: u64, large: Vec<(Bytes, usize)>) {
        for (key, offset) in large {
            self.0.insert(key, (position, offset));
        }
    }
}

impl Logged {
    /// `None` if the value was recovered, and not written since.
    pub fn offset_of(&self, key: &Bytes) -> Option<u64> {
        let &(position, within) = self.places.0.get(key)?;
        Some(self.segment.offset_of(position)? + within as u64)
    }
}
