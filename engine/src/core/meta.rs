//! Checkpoint metadata: how much of the log the store holds, and how much of each value file is
//! live. It is one row of the store, encoded with postcard. Each checkpoint replaces it atomically
//! with the rows that it describes.

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;

use serde::{Deserialize, Serialize};

use crate::layers::KEPT;
use crate::rows::{Cell, Pointer, Row, keys};
use crate::store::{self, Effort, StoreView};
use crate::{Error, Result};

/// Less garbage than this is not worth copying a file's live values for.
const MIN_WASTE_BYTES: u64 = 64 << 10;
/// Writers may be stalled on a checkpoint, so it reads at most this much of old value files. A file
/// that is larger is copied alone.
const COPY_BUDGET_BYTES: u64 = 64 << 20;

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct CheckpointMeta {
    /// The store holds the outcome of all commits through this position.
    pub position: u64,
    /// The log was synced this far. That is less than `position` only after the log failed.
    pub log_synced: u64,
    pub value_files: BTreeMap<u64, Usage>,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(crate) struct Usage {
    pub size_bytes: u64,
    /// The bytes of the entries that the store points to.
    pub live_bytes: u64,
}

impl CheckpointMeta {
    pub(crate) fn read(store: &dyn StoreView, store_folder: &Path) -> Result<Self> {
        let Some(cell) = store.get(keys::CHECKPOINT_META, store::hash(keys::CHECKPOINT_META))?
        else {
            return Ok(Self::default());
        };
        postcard::from_bytes(cell.body()).map_err(|_| {
            Error::damaged(
                store_folder,
                None,
                "its checkpoint metadata cannot be decoded",
            )
        })
    }

    pub(crate) fn row(&self) -> Row {
        let bytes = postcard::to_stdvec(self).expect("integers and maps can be encoded");
        (keys::CHECKPOINT_META.into(), Some(Cell::new(&bytes, None)))
    }

    /// Refuses a log that ends before a point that it is known to have reached.
    pub(crate) fn check_log_end(&self, end: u64, log_folder: &Path) -> Result<()> {
        if end >= self.log_synced {
            return Ok(());
        }
        let what = format!(
            "it ends at record {end}, but once reached {}",
            self.log_synced
        );
        Err(Error::damaged(log_folder, None, what))
    }

    /// The value files that one checkpoint should garbage-collect. The oldest come first, so that a
    /// stream of new garbage cannot keep old garbage on the disk.
    pub(crate) fn files_to_copy(&self, effort: Effort, damaged_files: &BTreeSet<u64>) -> Vec<u64> {
        let mut files: Vec<_> = self.value_files.iter().collect();
        files.retain(|(id, usage)| {
            usage.live_bytes > 0 && usage.is_wasteful(effort) && !damaged_files.contains(id)
        });
        files.sort_by_key(|&(id, _)| id & !KEPT);
        let mut read_bytes = 0;
        let fits = |&(id, usage): &(&u64, &Usage)| {
            let is_first = read_bytes == 0;
            // Listing a kept segment's keys reads all of it.
            read_bytes += if id & KEPT == 0 {
                usage.live_bytes
            } else {
                usage.size_bytes
            };
            is_first || read_bytes <= COPY_BUDGET_BYTES
        };
        files
            .into_iter()
            .take_while(fits)
            .map(|(&id, _)| id)
            .collect()
    }

    /// Notes that the store no longer points to an entry.
    pub(crate) fn release(&mut self, pointer: Pointer) {
        if let Some(usage) = self.value_files.get_mut(&pointer.file) {
            usage.live_bytes = usage.live_bytes.saturating_sub(pointer.length.into());
        }
    }
}

impl Usage {
    /// Whether seven eighths of the file are live, which keeps it clear of garbage collection even
    /// when the database is idle.
    pub(crate) fn is_dense(self) -> bool {
        self.live_bytes >= self.size_bytes - self.size_bytes / 8
    }

    /// Whether to garbage-collect the file: to copy its live entries elsewhere, and delete it.
    pub(crate) fn is_wasteful(self, effort: Effort) -> bool {
        let waste = self.size_bytes.saturating_sub(self.live_bytes);
        match effort {
            Effort::Routine => waste >= MIN_WASTE_BYTES.max(self.size_bytes / 4 * 3),
            Effort::Idle => waste >= MIN_WASTE_BYTES.max(self.size_bytes / 5),
            Effort::Full => waste > 0,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_oldest_files_are_copied_first_and_kept_ones_cost_their_whole_size() {
        let usage = Usage {
            size_bytes: COPY_BUDGET_BYTES / 2,
            live_bytes: 1,
        };
        let ids = [1, 2 | KEPT, 3, 4 | KEPT, 5, 6 | KEPT];
        let meta = CheckpointMeta {
            value_files: ids.map(|id| (id, usage)).into(),
            ..CheckpointMeta::default()
        };
        let copied = meta.files_to_copy(Effort::Routine, &[1].into());
        assert_eq!(copied, [2 | KEPT, 3]);
    }

    #[test]
    fn a_file_over_the_budget_is_copied_alone() {
        let usage = |live_bytes| Usage {
            size_bytes: live_bytes + 1,
            live_bytes,
        };
        let meta = CheckpointMeta {
            value_files: [
                (1, usage(1)),
                (2, usage(COPY_BUDGET_BYTES + 1)),
                (3, usage(1)),
            ]
            .into(),
            ..CheckpointMeta::default()
        };
        assert_eq!(meta.files_to_copy(Effort::Full, &[].into()), [1]);
        assert_eq!(meta.files_to_copy(Effort::Full, &[1].into()), [2]);
    }
}
