//! Maintenance that reclaims disk space: when idle, on request, and at close.

use super::Engine;
use super::checkpoint::{replaced_pointers, rows_of};
use crate::Result;
use crate::layers::LARGE_BYTES;
use crate::store::Effort;

/// A checkpoint that frees less than this is not worth making early.
const MIN_GAIN_BYTES: u64 = 256 << 10;
/// More than a memtable charges for a row beside its key and cell, so that a small row which was
/// written once never counts as garbage.
const ROW_ALLOWANCE_BYTES: usize = 256;

impl Engine {
    /// Checkpoints all commits so far.
    pub(crate) fn checkpoint_now(&self, effort: Effort) -> Result<()> {
        self.lock_writer()?.freeze_memtable()?;
        self.checkpoint(effort)
    }

    /// Leaves no overwritten, removed or expired row on the disk, but for those of live snapshots.
    pub(crate) fn compact(&self) -> Result<()> {
        while self.remove_expired()? {}
        self.checkpointer.lock().retry_damaged_files();
        self.checkpoint_now(Effort::Full)?;
        // Each checkpoint collects at least one file. The loop is bounded because concurrent
        // writers may keep making garbage.
        let files = self.checkpointer.lock().meta.value_files.len();
        for _ in 0..files {
            if !self.checkpointer.lock().has_wasteful_files(Effort::Full) {
                break;
            }
            self.checkpoint_now(Effort::Full)?;
        }
        self.compact_store(Effort::Full).map(drop)
    }

    /// Makes one early checkpoint if that frees enough space, and returns whether it did.
    pub(crate) fn reclaim_space(&self) -> Result<bool> {
        let wasteful = self.checkpointer.lock().has_wasteful_files(Effort::Idle);
        let worth_it = wasteful || self.checkpoint_is_worthwhile()?;
        if worth_it {
            self.checkpoint_now(Effort::Idle)?;
        }
        Ok(worth_it)
    }

    /// Runs one compaction of the store, and points new reads at its result. Returns whether there
    /// was anything to compact.
    pub(crate) fn compact_store(&self, effort: Effort) -> Result<bool> {
        let compacted = self.store.compact(effort);
        if !matches!(compacted, Ok(false)) {
            // A checkpoint changes the store and the value files together, under this lock.
            let _checkpointer = self.checkpointer.lock();
            let store = self.store.view();
            self.change_layers(|layers| layers.store = store);
        }
        compacted
    }

    /// Records the synced watermark in the log's head, so that recovery can tell damage to the last
    /// frame from a torn write.
    pub(super) fn persist_synced(&self) -> Result<()> {
        let log = self.log();
        let _checkpointer = self.checkpointer.lock();
        Ok(log.map_or(Ok(()), |log| log.persist_synced())?)
    }

    /// Runs when the last handle is dropped and the background tasks have stopped. Errors are
    /// dropped: there is no caller to report them to, and the next open recovers.
    pub(super) fn close(&self) {
        if !self.settings.read_only && self.flush().is_ok() {
            let _ = self.checkpoint(Effort::Routine);
            if self.checkpoint_is_worthwhile().unwrap_or(false) {
                let _ = self.checkpoint_now(Effort::Idle);
            }
            let _ = self.persist_synced();
        }
        self.writer.lock().watchers.close();
    }

    /// Whether checkpointing a memtable that is not yet full would free enough space.
    fn checkpoint_is_worthwhile(&self) -> Result<bool> {
        let layers = self.layers();
        // Small checkpoints of a large tree would cause much compaction for little gain.
        let half_full = self.settings.memtable_bytes() as u64 / 2;
        let enough = (self.store.tree_bytes() / 16).min(half_full);
        if layers.active.removes_spans()
            || layers.active.bytes() as u64 >= enough.max(MIN_GAIN_BYTES)
        {
            return Ok(true);
        }
        let mut large_bytes = 0;
        if !self.checkpointer.lock().meta.value_files.is_empty() {
            replaced_pointers(&layers.active, &*layers.store, |pointer| {
                large_bytes += u64::from(pointer.length);
            })?;
        }
        // The log also holds large values, and all that was overwritten or removed since the last
        // checkpoint. Estimate these as the bytes written less the small rows that remain.
        let rows = rows_of(&layers.active).flatten();
        let small = rows.map(|(key, cell)| {
            let cell_bytes = cell.map_or(0, |cell| cell.0.len());
            let small_bytes = if cell_bytes < LARGE_BYTES {
                cell_bytes
            } else {
                0
            };
            key.len() + small_bytes + ROW_ALLOWANCE_BYTES
        });
        large_bytes += layers.active.bytes().saturating_sub(small.sum()) as u64;
        Ok(large_bytes >= MIN_GAIN_BYTES)
    }
}
