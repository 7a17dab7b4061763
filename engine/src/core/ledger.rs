//! The row in which the store says how far it has caught up. Each checkpoint replaces it,
//! atomically with the rows that it describes. It is encoded with postcard.

use std::collections::BTreeMap;
use std::path::Path;

use serde::{Deserialize, Serialize};

use crate::rows::{Cell, Pointer, Row, keys};
use crate::store::{self, Effort, View};
use crate::{Error, Result};

/// Less waste than this is not worth copying a file's other values for.
const MIN_WASTE_BYTES: u64 = 64 << 10;

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Ledger {
    /// The store holds the outcome of all commits through this position.
    pub position: u64,
    /// The log was synced this far. That is less than `position` only after the log failed.
    pub log_synced: u64,
    pub value_files: BTreeMap<u64, Usage>,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Usage {
    pub size_bytes: u64,
    /// The bytes of the entries that the store points to.
    pub live_bytes: u64,
}

impl Ledger {
    pub fn read(store: &dyn View, store_folder: &Path) -> Result<Self> {
        let Some(cell) = store.get(keys::LEDGER, store::hash(keys::LEDGER))? else {
            return Ok(Self::default());
        };
        postcard::from_bytes(cell.body())
            .map_err(|_| Error::damaged(store_folder, None, "its ledger cannot be decoded"))
    }

    pub fn row(&self) -> Row {
        let bytes = postcard::to_stdvec(self).expect("integers and maps can be encoded");
        (keys::LEDGER.into(), Some(Cell::new(&bytes, None)))
    }

    /// Refuses a log that ends before a point that it is known to have reached.
    pub fn check_log_end(&self, end: u64, log_folder: &Path) -> Result<()> {
        if end >= self.log_synced {
            return Ok(());
        }
        let what = format!(
            "it ends at record {end}, but once reached {}",
            self.log_synced
        );
        Err(Error::damaged(log_folder, None, what))
    }

    /// Notes that the store no longer points to an entry.
    pub fn release(&mut self, pointer: Pointer) {
        if let Some(usage) = self.value_files.get_mut(&pointer.file) {
            usage.live_bytes = usage.live_bytes.saturating_sub(pointer.length.into());
        }
    }
}

impl Usage {
    /// Whether it is well short of being wasteful, even when the database is idle.
    pub fn is_dense(self) -> bool {
        self.live_bytes >= self.size_bytes - self.size_bytes / 8
    }

    /// Whether to copy the live entries elsewhere, so that the file can go.
    pub fn is_wasteful(self, effort: Effort) -> bool {
        let waste = self.size_bytes.saturating_sub(self.live_bytes);
        match effort {
            Effort::Routine => waste >= MIN_WASTE_BYTES.max(self.size_bytes / 4 * 3),
            Effort::Idle => waste >= MIN_WASTE_BYTES.max(self.size_bytes / 5),
            Effort::Full => waste > 0,
        }
    }
}
