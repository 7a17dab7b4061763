//! Winning back space: when idle, on request, and at close.

use super::Engine;
use super::checkpoint::{replaced_pointers, rows_of};
use crate::Result;
use crate::layers::LARGE_BYTES;
use crate::store::Effort;

/// A checkpoint that frees less than this is not worth making early.
const MIN_GAIN_BYTES: u64 = 256 << 10;

impl Engine {
    /// Checkpoints all commits so far.
    pub fn checkpoint_now(&self, effort: Effort) -> Result<()> {
        self.turn()?.seal()?;
        self.checkpoint(effort)
    }

    /// Leaves no overwritten, removed or expired row on the disk, but for those of live snapshots.
    pub fn compact(&self) -> Result<()> {
        while self.remove_expired()? {}
        self.checkpointer.lock().retry_stuck_files();
        self.checkpoint_now(Effort::Full)?;
        // Each round empties a file, and writers that keep making waste must not keep us here.
        let files = self.checkpointer.lock().ledger.value_files.len();
        for _ in 0..files {
            if !self.checkpointer.lock().has_wasteful_files(Effort::Full) {
                break;
            }
            self.checkpoint_now(Effort::Full)?;
        }
        self.compact_store(Effort::Full).map(drop)
    }

    /// Makes one early checkpoint if that pays off, and tells whether it did.
    pub fn tidy(&self) -> Result<bool> {
        let wasteful = self.checkpointer.lock().has_wasteful_files(Effort::Idle);
        let worth_it = wasteful || self.checkpoint_pays_off()?;
        if worth_it {
            self.checkpoint_now(Effort::Idle)?;
        }
        Ok(worth_it)
    }

    pub fn compact_store(&self, effort: Effort) -> Result<bool> {
        let compacted = self.store.compact(effort);
        if !matches!(compacted, Ok(false)) {
            // A checkpoint changes the store and the value files together, under this lock.
            let _checkpointer = self.checkpointer.lock();
            let store = self.store.view();
            self.change_layers(|layers| layers.store = store);
        }
        compacted
    }

    /// Lets the log vouch for its last frame.
    pub(super) fn vouch(&self) -> Result<()> {
        let log = self.log();
        let _checkpointer = self.checkpointer.lock();
        Ok(log.map_or(Ok(()), |log| log.vouch())?)
    }

    /// Runs when the last handle is dropped and the workers have stopped. No one is left to tell
    /// of an error, and the next open recovers from any.
    pub(super) fn close(&self) {
        if !self.settings.read_only && self.flush().is_ok() {
            let _ = self.checkpoint(Effort::Routine);
            if self.checkpoint_pays_off().unwrap_or(false) {
                let _ = self.checkpoint_now(Effort::Idle);
            }
            let _ = self.vouch();
        }
        self.writer.lock().watchers.close();
    }

    fn checkpoint_pays_off(&self) -> Result<bool> {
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
        if !self.checkpointer.lock().ledger.value_files.is_empty() {
            replaced_pointers(&layers.active, &*layers.store, |pointer| {
                large_bytes += u64::from(pointer.length);
            })?;
        }
        // The log also holds the values that were written and removed since the last checkpoint.
        let rows = rows_of(&layers.active).flatten();
        let small = rows.map(|(key, cell)| {
            let cell_bytes = cell.map_or(0, |cell| cell.0.len());
            key.len()
                + if cell_bytes < LARGE_BYTES {
                    cell_bytes
                } else {
                    0
                }
                + 256
        });
        large_bytes += layers.active.bytes().saturating_sub(small.sum()) as u64;
        Ok(large_bytes >= MIN_GAIN_BYTES)
    }
}
