//! The damage that a replica has met since the node started. None of this is stored.

use std::collections::BTreeSet;

use bytes::Bytes;

const MAX_SUSPECT_KEYS: usize = 256;

#[derive(Default)]
pub(crate) struct Damage {
    suspect_keys: BTreeSet<Bytes>,
    records_found: u64,
}

impl Damage {
    /// Has the background task check and repair a key.
    pub(crate) fn suspect(&mut self, key: &[u8]) {
        if self.suspect_keys.len() < MAX_SUSPECT_KEYS {
            self.suspect_keys.insert(Bytes::copy_from_slice(key));
        }
    }

    pub(crate) fn clear_suspicion(&mut self, key: &[u8]) {
        self.suspect_keys.remove(key);
    }

    /// In order.
    pub(crate) fn suspect_keys(&self) -> impl Iterator<Item = &Bytes> {
        self.suspect_keys.iter()
    }

    /// Counts a row or a part that proved to be damaged.
    pub(crate) fn count_record(&mut self) {
        self.records_found += 1;
    }

    pub(super) fn records_found(&self) -> u64 {
        self.records_found
    }
}
