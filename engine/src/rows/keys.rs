//! How all keyspaces, and the engine's own rows, share one ordered map.
//!
//! ```text
//! 00..FC, key                     a row of the keyspace with that id; "default" has id 0
//! FD, id (u32), key               a row of a keyspace with a higher id
//! FE, time (u64), stored key      the expiry index: that row may have expired by that time
//! FF 'k', name                    a keyspace; its value is its id (u32)
//! FF 'z'                          the metadata of the last checkpoint           big-endian
//! ```

use super::{Bytes, Span};

const LONG_ID: u8 = 0xFD;
const EXPIRY_INDEX: u8 = 0xFE;
pub(crate) const NAME: &[u8] = b"\xFFk";
/// Every checkpoint writes this key. It sorts last, so that checkpoints of ascending keys overlap
/// only the tree's last table.
pub(crate) const CHECKPOINT_META: &[u8] = b"\xFFz";

pub(crate) fn keyspace_prefix(id: u32) -> Bytes {
    match u8::try_from(id) {
        Ok(short) if short < LONG_ID => [short].into(),
        _ => Bytes::fused(&[LONG_ID], &id.to_be_bytes()),
    }
}

/// The keyspace and the user's key, unless the row is the engine's own.
pub(crate) fn split(stored: &[u8]) -> Option<(u32, &[u8])> {
    match stored.split_first()? {
        (&short, key) if short < LONG_ID => Some((short.into(), key)),
        (&LONG_ID, rest) => {
            let (id, key) = rest.split_first_chunk()?;
            Some((u32::from_be_bytes(*id), key))
        }
        _ => None,
    }
}

pub(crate) fn name(name: &str) -> Bytes {
    Bytes::fused(NAME, name.as_bytes())
}

pub(crate) fn expiry_entry(due_ms: u64, stored: &[u8]) -> Bytes {
    let mut prefix = [EXPIRY_INDEX; 9];
    prefix[1..].copy_from_slice(&due_ms.to_be_bytes());
    Bytes::fused(&prefix, stored)
}

/// The due time and the stored key of an entry of the expiry index.
pub(crate) fn split_expiry_entry(stored: &[u8]) -> Option<(u64, &[u8])> {
    let (due_ms, key) = stored.strip_prefix(&[EXPIRY_INDEX])?.split_first_chunk()?;
    Some((u64::from_be_bytes(*due_ms), key))
}

pub(crate) fn expiry_index_from(due_ms: u64) -> Span {
    Span::new(expiry_entry(due_ms, &[]), [EXPIRY_INDEX + 1].into())
}

/// All rows but the checkpoint metadata.
pub(crate) fn contents() -> Span {
    Span::new(Bytes::default(), CHECKPOINT_META.into())
}
