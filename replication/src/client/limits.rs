//! Turns callers' arguments into the protocols' types, and refuses those that are too large.

use std::ops::{Bound, RangeBounds};

use bytes::Bytes;
use quorate_engine::{Batch, Error, Result};

use quorate_protocol::runtime::{MAX_KEY_BYTES, MAX_VALUE_BYTES, Span, Writes};

/// The most rows that one page of a scan asks for.
pub(super) const MAX_PAGE_ROWS: usize = 4096;
/// The writes of a batch or a transaction travel in one message. This fits the longest value.
const MAX_ATOMIC_BYTES: usize = MAX_VALUE_BYTES + (1 << 20);

pub(super) fn key(key: &[u8]) -> Result<Bytes> {
    copy("key", key, MAX_KEY_BYTES, "32 KiB")
}

pub(super) fn value(value: &[u8]) -> Result<Bytes> {
    copy("value", value, MAX_VALUE_BYTES, "64 MiB when replicated")
}

fn copy(what: &str, bytes: &[u8], max_bytes: usize, limit: &str) -> Result<Bytes> {
    if bytes.len() > max_bytes {
        return Err(Error::too_large(what, bytes.len(), limit));
    }
    Ok(Bytes::copy_from_slice(bytes))
}

pub(super) fn writes(batch: Batch) -> Result<Writes> {
    let mut writes = Writes::new();
    for (written, new) in batch.into_writes() {
        writes.insert(key(&written)?, new.as_deref().map(value).transpose()?);
    }
    Ok(writes)
}

/// What one write counts towards the size of a batch or a transaction.
pub(super) fn write_bytes(key: &Bytes, value: &Option<Bytes>) -> usize {
    key.len() + value.as_ref().map_or(0, Bytes::len)
}

pub(super) fn check_atomic(what: &str, size_bytes: usize) -> Result<()> {
    if size_bytes > MAX_ATOMIC_BYTES {
        return Err(Error::too_large(what, size_bytes, "65 MiB when replicated"));
    }
    Ok(())
}

pub(super) fn span<K: AsRef<[u8]>>(range: impl RangeBounds<K>) -> Span {
    let own = |bound: Bound<&K>| bound.map(|key| Bytes::copy_from_slice(key.as_ref()));
    clamp_to_key_size(own(range.start_bound()), own(range.end_bound()))
}

pub(super) fn prefix(prefix: &[u8]) -> Span {
    let Span { start, end, .. } = Span::prefix(prefix);
    clamp_to_key_size(start, end)
}

/// Shortens a bound that is longer than any key can be. The span still holds the same keys: the
/// shortened bound sorts before the original, so it is outside as a start, and inside as an end.
fn clamp_to_key_size(mut start: Bound<Bytes>, mut end: Bound<Bytes>) -> Span {
    let cut = |bound: &Bound<Bytes>| match bound {
        Bound::Included(key) | Bound::Excluded(key) if key.len() > MAX_KEY_BYTES => {
            Some(key.slice(..MAX_KEY_BYTES))
        }
        _ => None,
    };
    start = cut(&start).map_or(start, Bound::Excluded);
    end = cut(&end).map_or(end, Bound::Included);
    Span {
        start,
        end,
        reverse: false,
    }
}
