//! The keys of the record table: one row for each record, by counter and then by [`RecordId`].
//!
//! ```text
//! keyspace (4) | key, in groups of 8 bytes and a length | 0                                  fold
//! keyspace (4) | key, in groups of 8 bytes and a length | 1 | generation (16) | number (8)   subtotal
//! ```
//!
//! A *row key* is what follows the keyspace; a *stored key* has the keyspace too.

use std::ops::Bound;

use bytes::Bytes;
use quorate_engine::{Error, ErrorKind, Result};

use crate::counter::record::{Generation, Record, RecordId};
use crate::ids::KeyspaceId;
use crate::runtime::{Service, Span, Storage, Table};

/// The table of all counters' records.
pub const RECORDS: Table = Table::new(Service::Counter, 1);

/// The byte that follows a group which is not the key's last.
const MORE: u8 = 9;

pub(super) fn keyspace_prefix(keyspace: KeyspaceId) -> [u8; 4] {
    keyspace.0.to_be_bytes()
}

/// Keeps the order of keys, makes none a prefix of another, and grows them by only an eighth.
fn counter_prefix(key: &[u8]) -> Vec<u8> {
    let mut row = Vec::with_capacity(key.len() * 9 / 8 + 40);
    let (groups, rest) = key.as_chunks::<8>();
    for group in groups {
        row.extend_from_slice(group);
        row.push(MORE);
    }
    row.extend_from_slice(rest);
    row.extend_from_slice(&[0; 8][rest.len()..]);
    row.push(rest.len() as u8);
    row
}

/// The key of the counter that a row key belongs to.
pub(super) fn counter_key(row_key: &[u8]) -> Result<Bytes> {
    let mut key = Vec::new();
    for [group @ .., length] in row_key.as_chunks::<9>().0 {
        key.extend(group.iter().take((*length).into()));
        if *length != MORE {
            return Ok(key.into());
        }
    }
    let message = "a counter's key is cut short";
    Err(Error::new(ErrorKind::Damaged, message))
}

pub(super) fn row_key(key: &[u8], id: RecordId) -> Bytes {
    let mut row = counter_prefix(key);
    row.push((id != RecordId::Fold).into());
    if let RecordId::Subtotal(Generation { epoch, count }, number) = id {
        row.extend(
            [epoch.0, count, number]
                .map(u64::to_be_bytes)
                .as_flattened(),
        );
    }
    row.into()
}

pub(in crate::counter) fn stored_key(keyspace: KeyspaceId, key: &[u8], id: RecordId) -> Vec<u8> {
    [&keyspace_prefix(keyspace)[..], &row_key(key, id)].concat()
}

/// The row keys of all records of the counters in `span`.
pub(super) fn row_span(span: &Span) -> Span {
    let before = |key: &Bytes| Bytes::from(counter_prefix(key));
    let after = |key: &Bytes| Bytes::from([counter_prefix(key), vec![u8::MAX]].concat());
    Span {
        start: match &span.start {
            Bound::Included(key) => Bound::Included(before(key)),
            Bound::Excluded(key) => Bound::Included(after(key)),
            Bound::Unbounded => Bound::Unbounded,
        },
        end: match &span.end {
            Bound::Included(key) => Bound::Excluded(after(key)),
            Bound::Excluded(key) => Bound::Excluded(before(key)),
            Bound::Unbounded => Bound::Unbounded,
        },
        reverse: span.reverse,
    }
}

pub(super) fn load_record(
    storage: &Storage,
    keyspace: KeyspaceId,
    key: &[u8],
    id: RecordId,
) -> Result<Option<Record>> {
    storage.load(RECORDS, &stored_key(keyspace, key, id))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn rows_keep_the_order_of_keys_and_give_them_back() {
        let mut keys: Vec<Vec<u8>> = (0..20)
            .flat_map(|length| [0, 1, 9, 255].map(|byte| vec![byte; length]))
            .collect();
        keys.sort();
        keys.dedup();
        let ids = [
            RecordId::Fold,
            RecordId::Subtotal(Generation::default(), u64::MAX),
        ];
        let rows = (keys.iter()).flat_map(|key| ids.map(|id| (row_key(key, id), key)));
        let rows: Vec<_> = rows.collect();
        assert!(rows.is_sorted_by(|one, other| one.0 < other.0));
        for (row, key) in rows {
            assert_eq!(counter_key(&row).unwrap(), key[..]);
        }
    }
}
