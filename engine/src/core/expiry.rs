//! Times to live. Reads hide an expired cell at once, and a background task removes it later.
//!
//! The task finds it through the *expiry index*: rows ordered by due time, each written in the same
//! commit as its cell. Overwriting a key leaves a stale entry, so the task checks the cell before
//! it removes it.

use std::time::Duration;

use super::{Durability, Engine};
use crate::Result;
use crate::rows::{Bytes, Cell, Direction, Write, keys, now_ms};

/// Bounds how long one sweep of the index holds the writer lock.
const MAX_ENTRIES_PER_COMMIT: usize = 512;

/// The cell for a value that expires, and the key of its entry in the expiry index.
pub(crate) fn expiring(key: &[u8], value: &[u8], time_to_live: Duration) -> (Cell, Bytes) {
    let lifetime_ms = time_to_live.as_nanos().div_ceil(1_000_000).min(1 << 62) as u64;
    let expiry_ms = now_ms() + lifetime_ms;
    // Rounded up by at most an eighth of the lifetime, so that a key which is renewed often keeps
    // overwriting one entry.
    let due_ms = expiry_ms.next_multiple_of((lifetime_ms / 16).next_power_of_two());
    (
        Cell::new(value, Some(expiry_ms)),
        keys::expiry_entry(due_ms, key),
    )
}

impl Engine {
    /// Removes some due entries of the expiry index, with the keys that have expired. Returns
    /// whether there were any.
    pub(crate) fn remove_expired(&self) -> Result<bool> {
        if now_ms() < self.writer.lock().next_expiry_ms {
            return Ok(false);
        }
        let mut guard = self.lock_writer()?;
        guard.drain_pending()?;
        let view = self.read_view();
        let index = keys::expiry_index_from(guard.writer.next_expiry_ms);
        let (mut writes, mut next_ms) = (Vec::new(), u64::MAX);
        for (count, row) in view.scan(&index, Direction::Forward).enumerate() {
            let (expiry_entry, _) = row?;
            let Some((due_ms, key)) = keys::split_expiry_entry(&expiry_entry) else {
                continue;
            };
            if due_ms > view.now_ms || count == MAX_ENTRIES_PER_COMMIT {
                next_ms = due_ms;
                break;
            }
            if (self.cell(key)?).is_some_and(|cell| !cell.is_live(|| view.now_ms)) {
                writes.push(Write::Key(key.into(), None));
            }
            writes.push(Write::Key(expiry_entry, None));
        }
        let found = !writes.is_empty();
        let before_ms = std::mem::replace(&mut guard.writer.next_expiry_ms, next_ms);
        guard
            .commit(writes, Durability::Buffered)
            .inspect_err(|_| {
                let mut writer = self.writer.lock();
                writer.next_expiry_ms = writer.next_expiry_ms.min(before_ms);
            })?;
        Ok(found)
    }
}
