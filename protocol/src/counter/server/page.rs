//! Reads stored records a page at a time, and summarizes pages.

use std::ops::Bound;

use quorate_engine::Result;

use super::rows::{RECORDS, counter_key, keyspace_prefix, load_record, row_key, row_span};
use crate::codec::encode;
use crate::counter::message::{
    CounterRecords, MAX_PAGE_RECORDS, PageSummary, RecordPage, RecordRange, span_of,
};
use crate::counter::record::{Generation, Record, RecordId};
use crate::ids::{Digest, KeyspaceId};
use crate::runtime::Storage;

/// A page ends with the record that brings it to this size.
const FULL_PAGE_BYTES: usize = 2 << 20;

/// The first records of `range`, from a replica that has closed the generations below `closed`.
pub(super) fn read_page(
    storage: &Storage,
    keyspace: KeyspaceId,
    range: &RecordRange,
    closed: Generation,
) -> Result<RecordPage> {
    let mut counters = CounterRecords::new();
    let mut rows = row_span(&range.span);
    if let Some((key, id)) = &range.through {
        rows = rows.through(row_key(key, *id));
    }
    // A page that starts within a counter, or is for one counter alone, opens with the fold.
    let opened = match (&range.after, &range.span.start) {
        (Some((key, id)), _) => Some((key, *id)),
        (None, Bound::Included(key)) if range.span == span_of(key) => Some((key, RecordId::Fold)),
        (None, _) => None,
    };
    if let Some((key, after)) = opened {
        rows = rows.after(row_key(key, after));
        if let Some(fold) = load_record(storage, keyspace, key, RecordId::Fold)? {
            // Skips the tombstones that folded subtotals have left in the storage engine.
            let floor = RecordId::first_at(fold.generation());
            if !rows.reverse && floor > after {
                rows.start = Bound::Included(row_key(key, floor));
            }
            counters.push((key.clone(), vec![fold]));
        }
    }
    let prefix = keyspace_prefix(keyspace);
    let (mut last, mut size_bytes) = (None, 0);
    for (count, row) in (1..).zip(storage.range_under(RECORDS, &prefix, &rows)) {
        let (row, record) = row?;
        size_bytes += prefix.len() + row.len() + record.len();
        let (key, record) = (counter_key(&row)?, Storage::decode::<Record>(&record)?);
        let position = (key.clone(), record.id());
        match counters.last_mut() {
            Some((same, records)) if *same == key => records.push(record),
            _ => counters.push((key, vec![record])),
        }
        // The last counter of a page may be incomplete, so it does not count towards the limit.
        if count >= MAX_PAGE_RECORDS
            || size_bytes >= FULL_PAGE_BYTES
            || counters.len() > range.limit.max(1)
        {
            last = Some(position);
            break;
        }
    }
    Ok(RecordPage {
        closed,
        counters,
        last,
    })
}

/// Leaves out signatures, since two clients may have made the same fold.
pub(in crate::counter) fn page_digest(page: &RecordPage) -> Digest {
    let mut hasher = blake3::Hasher::new();
    for (key, records) in &page.counters {
        let contents: Vec<_> = (records.iter())
            .map(|record| (record.kind, record.key_epoch, &record.sealed))
            .collect();
        hasher.update(&encode(&(key, contents)));
    }
    Digest(hasher.finalize().into())
}

pub(super) fn summarize(page: RecordPage) -> PageSummary {
    let records = || page.counters.iter().flat_map(|(_, records)| records);
    PageSummary {
        digest: page_digest(&page),
        oldest_key: records().map(|record| record.key_epoch).min(),
        foldable: records().any(|record| !record.is_fold() && record.generation() < page.closed),
        last: page.last,
    }
}
