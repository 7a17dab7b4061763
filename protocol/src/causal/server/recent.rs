//! The ids of the last batches that a replica applied whole.
//!
//! The store forgets a batch with its last version. Without this cache, a batch that is already
//! superseded would be fetched again from each peer that lists it.

use std::collections::{BTreeSet, VecDeque};

use crate::ids::Digest;

const MAX_RECENT_BATCHES: usize = 4096;

#[derive(Default)]
pub(super) struct RecentBatches {
    ids: BTreeSet<Digest>,
    oldest_first: VecDeque<Digest>,
}

impl RecentBatches {
    pub(super) fn contains(&self, id: Digest) -> bool {
        self.ids.contains(&id)
    }

    pub(super) fn insert(&mut self, id: Digest) {
        if self.ids.insert(id) {
            self.oldest_first.push_back(id);
        }
        let is_over = self.ids.len() > MAX_RECENT_BATCHES;
        if let Some(oldest) = self.oldest_first.pop_front_if(|_| is_over) {
            self.ids.remove(&oldest);
        }
        debug_assert_eq!(
            self.ids.len(),
            self.oldest_first.len(),
            "each id is queued once"
        );
    }
}
