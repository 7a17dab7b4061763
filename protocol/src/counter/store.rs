//! Counters in a node's database: one row for each record, in the order of keys and then slots.
//!
//! ```text
//! keyspace (4) | key, in groups of 8 bytes and a length | 0                          fold
//! keyspace (4) | key, in groups of 8 bytes and a length | 1 | generation (16) | lane (8)
//! ```
//!
//! A lane is removed only together with the arrival of a fold that covers it.

use std::collections::BTreeMap;
use std::ops::Bound;

use bytes::Bytes;
use quorate_engine::{Error, ErrorKind, Result};

use super::ledger::Stored;
use super::record::{Generation, Record, Slot};
use super::request::{Counters, PAGE_RECORDS, Page, Position, Rows, only};
use super::tally::Tally;
use crate::catalog::KeyspaceEntry;
use crate::codec::encode;
use crate::identity::Root;
use crate::ids::{KeyspaceId, NodeId};
use crate::runtime::{Service, Span, Storage, Table};
use crate::secrecy::Cipher;

pub(super) const LEDGERS: Table = Table::new(Service::Counter, 0);
pub const RECORDS: Table = Table::new(Service::Counter, 1);

const PAGE_BYTES: usize = 2 << 20;
/// The byte that follows a group which is not the key's last.
const MORE: u8 = 9;

/// Keeps the order of keys, makes none a prefix of another, and grows them by only an eighth.
fn counter_prefix(keyspace: KeyspaceId, key: &[u8]) -> Vec<u8> {
    let mut row = Vec::with_capacity(key.len() * 9 / 8 + 40);
    row.extend(keyspace.0.to_be_bytes());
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

fn key_of(row: &[u8]) -> Result<Bytes> {
    let mut key = Vec::new();
    for [group @ .., mark] in row.get(4..).unwrap_or_default().as_chunks::<9>().0 {
        key.extend(group.iter().take((*mark).into()));
        if *mark != MORE {
            return Ok(key.into());
        }
    }
    Err(Error::new(
        ErrorKind::Damaged,
        "a counter's key is cut short",
    ))
}

pub(super) fn row(keyspace: KeyspaceId, key: &[u8], slot: Slot) -> Vec<u8> {
    let mut row = counter_prefix(keyspace, key);
    row.push((slot != Slot::Fold).into());
    if let Slot::Lane(Generation { epoch, count }, lane) = slot {
        row.extend([epoch.0, count, lane].map(u64::to_be_bytes).as_flattened());
    }
    row
}

fn fold_of(storage: &Storage, keyspace: KeyspaceId, key: &[u8]) -> Result<Option<Record>> {
    storage.load(RECORDS, &row(keyspace, key, Slot::Fold))
}

/// What [`merge`] would do with a record.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Novelty {
    New,
    /// It, or a later record of its slot, is stored.
    Known,
    Folded,
}

pub(super) fn novelty(
    storage: &Storage,
    keyspace: KeyspaceId,
    key: &[u8],
    record: &Record,
) -> Result<Novelty> {
    let mut present = fold_of(storage, keyspace, key)?;
    if record.slot() != Slot::Fold {
        if present.is_some_and(|fold| record.generation() < fold.generation()) {
            return Ok(Novelty::Folded);
        }
        present = storage.load(RECORDS, &row(keyspace, key, record.slot()))?;
    }
    let is_new = present.is_none_or(|present| record.beats(&present));
    Ok(if is_new { Novelty::New } else { Novelty::Known })
}

/// Stores a record that is [`Novelty::New`], and removes what it supersedes.
pub(super) fn merge(
    storage: &mut Storage,
    (keyspace, stored): (KeyspaceId, &mut Stored),
    key: &[u8],
    record: &Record,
) -> Result<()> {
    let own = row(keyspace, key, record.slot());
    let old = storage.get(RECORDS, &own)?;
    let mut freed = old.as_ref().map_or(0, |old| own.len() + old.len());
    if record.slot() == Slot::Fold {
        let from = old.map(|old| Storage::decode::<Record>(&old)).transpose()?;
        let from = from.map_or(Generation::default(), |old| old.generation());
        let [from, to] =
            [from, record.generation()].map(|at| row(keyspace, key, Slot::Lane(at, 0)));
        let bounds = (Bound::Included(&from[..]), Bound::Excluded(&to[..]));
        let covered = storage.range(RECORDS, bounds, false);
        let covered = covered.map(|lane| lane.map(|(row, lane)| (row, lane.len())));
        for (row, size) in covered.collect::<Result<Vec<_>>>()? {
            storage.remove(RECORDS, &row);
            stored.lanes = stored.lanes.saturating_sub(1);
            freed += row.len() + size;
        }
        stored.unused = stored.unused.max(record.generation());
    } else {
        stored.lanes += u64::from(old.is_none());
        stored.unused = stored.unused.max(record.generation().next());
    }
    let record = encode(record);
    stored.bytes = (stored.bytes + (own.len() + record.len()) as u64).saturating_sub(freed as u64);
    storage.put(RECORDS, &own, record);
    Ok(())
}

pub(super) fn page(
    storage: &Storage,
    keyspace: KeyspaceId,
    rows: &Rows,
    closed: Generation,
) -> Result<Page> {
    let mut counters = Counters::new();
    let (mut start, mut end) = span_bounds(keyspace, &rows.span);
    let reverse = rows.span.reverse;
    let (near, far) = if reverse {
        (&mut end, &mut start)
    } else {
        (&mut start, &mut end)
    };
    if let Some((key, slot)) = &rows.through {
        *far = Bound::Included(row(keyspace, key, *slot));
    }
    let first = match (&rows.after, &rows.span.start) {
        (Some((key, slot)), _) => Some((key, *slot)),
        (None, Bound::Included(key)) if rows.span == only(key) => Some((key, Slot::Fold)),
        (None, _) => None,
    };
    if let Some((key, slot)) = first {
        *near = Bound::Excluded(row(keyspace, key, slot));
        if let Some(fold) = fold_of(storage, keyspace, key)? {
            // Below the floor there is nothing but the traces of removed lanes.
            let floor = Slot::Lane(fold.generation(), 0);
            if !reverse && floor > slot {
                *near = Bound::Included(row(keyspace, key, floor));
            }
            counters.push((key.clone(), vec![fold]));
        }
    }
    let bounds = (
        start.as_ref().map(Vec::as_slice),
        end.as_ref().map(Vec::as_slice),
    );
    let (mut last, mut bytes): (Option<Position>, usize) = (None, 0);
    for (records, stored) in storage.range(RECORDS, bounds, reverse).enumerate() {
        let (row, record) = stored?;
        bytes += row.len() + record.len();
        let (key, record) = (key_of(&row)?, Storage::decode::<Record>(&record)?);
        let position = (key.clone(), record.slot());
        match counters.last_mut() {
            Some((same, records)) if *same == key => records.push(record),
            _ => counters.push((key, vec![record])),
        }
        // The last counter of a page may be incomplete, so it does not count towards the limit.
        if records + 1 >= PAGE_RECORDS || bytes >= PAGE_BYTES || counters.len() > rows.limit.max(1)
        {
            last = Some(position);
            break;
        }
    }
    Ok(Page {
        closed,
        counters,
        last,
    })
}

fn span_bounds(keyspace: KeyspaceId, span: &Span) -> (Bound<Vec<u8>>, Bound<Vec<u8>>) {
    let before = |key: &Bytes| counter_prefix(keyspace, key);
    let after = |key: &Bytes| [before(key), vec![u8::MAX]].concat();
    let whole = keyspace.0.to_be_bytes();
    let start = Bound::Included(match &span.start {
        Bound::Included(key) => before(key),
        Bound::Excluded(key) => after(key),
        Bound::Unbounded => whole.to_vec(),
    });
    let end = match &span.end {
        Bound::Included(key) => Bound::Excluded(after(key)),
        Bound::Excluded(key) => Bound::Excluded(before(key)),
        Bound::Unbounded => Storage::prefix_end(&whole),
    };
    (start, end)
}

/// Removes some of a keyspace's records. Returns whether any were left.
pub(super) fn remove_some(
    storage: &mut Storage,
    (keyspace, stored): (KeyspaceId, &mut Stored),
) -> Result<bool> {
    let rows = storage.scan_prefix(RECORDS, &keyspace.0.to_be_bytes());
    let rows: Vec<_> = rows.take(PAGE_RECORDS).collect::<Result<_>>()?;
    for (row, record) in &rows {
        storage.remove(RECORDS, row);
        // The keyspace may come back before it has all gone.
        let is_lane = Storage::decode::<Record>(record).is_ok_and(|it| it.slot() != Slot::Fold);
        stored.lanes = stored.lanes.saturating_sub(is_lane.into());
        stored.bytes = stored
            .bytes
            .saturating_sub((row.len() + record.len()) as u64);
    }
    Ok(!rows.is_empty())
}

/// Visits, in order, every counter with the total that the disks of stopped nodes make.
pub fn salvage(
    (entry, root, cipher): (&KeyspaceEntry, &Root, &Cipher),
    disks: &[(NodeId, &Storage)],
    visit: &mut dyn FnMut(Bytes, Result<i128>) -> Result<()>,
) -> Result<()> {
    let read = |storage, rows: &Rows| page(storage, entry.id, rows, Generation::default());
    let mut rest = Rows {
        limit: 1,
        ..Rows::of(Span::ALL)
    };
    loop {
        let mut firsts = BTreeMap::new();
        for (_, storage) in disks {
            firsts.extend(read(storage, &rest)?.counters);
        }
        let Some((key, _)) = firsts.pop_first() else {
            return Ok(());
        };
        let mut tally = Tally::default();
        for (_, storage) in disks {
            let mut rows = Some(Rows::of(only(&key)));
            while let Some(next) = rows {
                let Page { counters, last, .. } = read(storage, &next)?;
                for record in counters.into_iter().flat_map(|(_, records)| records) {
                    tally.absorb(entry, root, &key, record);
                }
                rows = last.map(|last| Rows {
                    after: Some(last),
                    ..next
                });
            }
        }
        if !tally.is_empty() {
            visit(key.clone(), tally.sum_below(None, &key, cipher))?;
        }
        rest.span = rest.span.after(key);
    }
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
        let slots = [Slot::Fold, Slot::Lane(Generation::default(), u64::MAX)];
        let rows = keys
            .iter()
            .flat_map(|key| slots.map(|slot| (row(KeyspaceId(7), key, slot), key)));
        let rows: Vec<_> = rows.collect();
        assert!(rows.is_sorted_by(|one, other| one.0 < other.0));
        assert!(
            rows.iter()
                .all(|(row, key)| key_of(row).unwrap() == key[..])
        );
    }
}
