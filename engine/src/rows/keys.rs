//! How all keyspaces, and the engine's own rows, share one ordered map.
//!
//! ```text
//! 00..FC, key                     a row of the keyspace with that id; "default" has id 0
//! FD, id (u32), key               a row of a keyspace with a higher id
//! FE, time (u64), stored key      a reminder to remove that row if it has expired
//! FF 'k', name                    a keyspace; its value is its id (u32)
//! FF 'z'                          the ledger of the last checkpoint             big-endian
//! ```

use super::{Bytes, Span};

const LONG_ID: u8 = 0xFD;
const REMINDER: u8 = 0xFE;
pub const NAME: &[u8] = b"\xFFk";
/// Last of all, so that checkpoints of ascending keys overlap only the tree's last table.
pub const LEDGER: &[u8] = b"\xFFz";

pub fn keyspace_prefix(id: u32) -> Bytes {
    match u8::try_from(id) {
        Ok(short) if short < LONG_ID => [short].into(),
        _ => Bytes::fused(&[LONG_ID], &id.to_be_bytes()),
    }
}

/// The keyspace and the user's key, unless the row is the engine's own.
pub fn split(stored: &[u8]) -> Option<(u32, &[u8])> {
    match stored.split_first()? {
        (&short, key) if short < LONG_ID => Some((short.into(), key)),
        (&LONG_ID, rest) => {
            let (id, key) = rest.split_first_chunk()?;
            Some((u32::from_be_bytes(*id), key))
        }
        _ => None,
    }
}

pub fn name(name: &str) -> Bytes {
    Bytes::fused(NAME, name.as_bytes())
}

pub fn reminder(due_ms: u64, stored: &[u8]) -> Bytes {
    let mut prefix = [REMINDER; 9];
    prefix[1..].copy_from_slice(&due_ms.to_be_bytes());
    Bytes::fused(&prefix, stored)
}

/// The time and the stored key of a reminder.
pub fn split_reminder(stored: &[u8]) -> Option<(u64, &[u8])> {
    let (due_ms, key) = stored.strip_prefix(&[REMINDER])?.split_first_chunk()?;
    Some((u64::from_be_bytes(*due_ms), key))
}

pub fn reminders_from(due_ms: u64) -> Span {
    Span::new(reminder(due_ms, &[]), [REMINDER + 1].into())
}

/// All rows but the ledger.
pub fn contents() -> Span {
    Span::new(Bytes::default(), LEDGER.into())
}
