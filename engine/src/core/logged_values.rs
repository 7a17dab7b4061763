//! Tracks where large values are in the log. A segment that holds little else is kept as a value
//! file, so that they are written to disk only once.

use std::collections::BTreeMap;

use quorate_wal::ClosedSegment;

use crate::layers::{LARGE_BYTES, large_put};
use crate::rows::{Bytes, Write};

const _: () = assert!(LARGE_BYTES >= quorate_wal::LONG_RECORD_BYTES);

/// For each key, the position of the record with its last large value, and the value's offset in
/// that record. Later small values and tombstones are not tracked, so look up only keys whose
/// newest value is large.
#[derive(Default)]
pub(super) struct ValueOffsets(BTreeMap<Bytes, (u64, usize)>);

/// The segment that was closed when a memtable was frozen, and the large values in it.
pub(super) struct LoggedValues {
    pub segment: ClosedSegment,
    pub value_offsets: ValueOffsets,
}

/// Encodes a commit, and returns the key and the offset in the record of each large value.
pub(super) fn encode(writes: &[Write], buffer: &mut Vec<u8>) -> Vec<(Bytes, usize)> {
    let (start, mut large) = (buffer.len(), Vec::new());
    for write in writes {
        write.encode(buffer);
        if let Some((key, value)) = large_put(write) {
            debug_assert!(
                buffer.ends_with(value),
                "a put's encoding ends with its value"
            );
            large.push((key.clone(), buffer.len() - start - value.len()));
        }
    }
    debug_assert!(
        buffer.len() - start <= writes.iter().map(Write::encoded_bytes).sum(),
        "the size that was checked against the limit bounds the record"
    );
    large
}

impl ValueOffsets {
    pub(super) fn note(&mut self, position: u64, large: Vec<(Bytes, usize)>) {
        for (key, offset) in large {
            self.0.insert(key, (position, offset));
        }
    }
}

impl LoggedValues {
    /// The offset of `key`'s value in the segment. `None` if the value was replayed at open, since
    /// offsets are tracked only while writing.
    pub(super) fn offset_of(&self, key: &Bytes) -> Option<u64> {
        let &(position, within) = self.value_offsets.0.get(key)?;
        Some(self.segment.offset_of(position)? + within as u64)
    }
}
