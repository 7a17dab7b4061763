//! Times to live. Reads hide an expired cell at once; a *reminder* row has it removed later.

use std::time::Duration;

use super::{Durability, Engine};
use crate::Result;
use crate::rows::{Bytes, Cell, Direction, Write, keys, now_ms};

/// Writers wait while this many reminders are handled.
const REMINDERS_PER_COMMIT: usize = 512;

/// The cell for a value that expires, and the key of its reminder.
pub fn expiring(key: &[u8], value: &[u8], time_to_live: Duration) -> (Cell, Bytes) {
    let lifetime_ms = time_to_live.as_nanos().div_ceil(1_000_000).min(1 << 62) as u64;
    let expiry_ms = now_ms() + lifetime_ms;
    // Up to an eighth late, so that a key which is renewed often keeps reusing one reminder.
    let due_ms = expiry_ms.next_multiple_of((lifetime_ms / 16).next_power_of_two());
    (
        Cell::new(value, Some(expiry_ms)),
        keys::reminder(due_ms, key),
    )
}

impl Engine {
    /// Handles some reminders that are due, and tells whether there were any.
    pub fn remove_expired(&self) -> Result<bool> {
        if now_ms() < self.writer.lock().next_reminder_ms {
            return Ok(false);
        }
        let mut turn = self.turn()?;
        turn.settle()?;
        let moment = self.moment();
        let reminders = keys::reminders_from(turn.writer.next_reminder_ms);
        let (mut writes, mut next_ms) = (Vec::new(), u64::MAX);
        for (count, row) in moment.scan(&reminders, Direction::Forward).enumerate() {
            let (reminder, _) = row?;
            let Some((due_ms, key)) = keys::split_reminder(&reminder) else {
                continue;
            };
            if due_ms > moment.now_ms || count == REMINDERS_PER_COMMIT {
                next_ms = due_ms;
                break;
            }
            if (self.cell(key)?).is_some_and(|cell| !cell.is_live(|| moment.now_ms)) {
                writes.push(Write::Key(key.into(), None));
            }
            writes.push(Write::Key(reminder, None));
        }
        let found = !writes.is_empty();
        let before_ms = std::mem::replace(&mut turn.writer.next_reminder_ms, next_ms);
        turn.commit(writes, Durability::Buffered).inspect_err(|_| {
            let mut writer = self.writer.lock();
            writer.next_reminder_ms = writer.next_reminder_ms.min(before_ms);
        })?;
        Ok(found)
    }
}
