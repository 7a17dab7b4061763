//! What a request must satisfy before a replica sees it.

use std::ops::Bound;
use std::sync::Arc;

use crate::catalog::KeyspaceEntry;
use crate::counter::message::{CounterRecords, RecordRange};
use crate::counter::record::{Record, nodes_fold};
use crate::identity::Right;
use crate::ids::KeyspaceId;
use crate::runtime::{Call, MAX_KEY_BYTES, Refusal, Step};

/// Admits a caller with any of `rights`, and otherwise names the first. `Store` counts only for
/// the keyspace's own nodes.
pub(super) fn admit(
    step: &Step,
    call: &Call,
    keyspace: KeyspaceId,
    rights: &[Right],
) -> Result<Arc<KeyspaceEntry>, Refusal> {
    let entry = step.agreed_entry(call, keyspace)?;
    let is_peer = call.node.is_some_and(|node| entry.involves(node));
    let mut eligible = (rights.iter()).filter(|&&right| right != Right::Store || is_peer);
    let held = eligible.find(|&&right| call.caller.principal.may(right, &entry.name));
    step.admit(call, keyspace, *held.unwrap_or(&rights[0]))
}

/// Checks the folds or re-encryptions that a client has made.
pub(super) fn check_client_merge(
    step: &Step,
    call: &Call,
    entry: &KeyspaceEntry,
    counters: &CounterRecords,
) -> Result<(), Refusal> {
    // A reader may fold where nodes cannot. Anything else takes the right to write.
    if nodes_fold(entry) || each_record(counters).any(|(_, record)| !record.is_fold()) {
        step.admit(call, entry.id, Right::Write)?;
    }
    each_record(counters).try_for_each(|(key, record)| check_new_record(step, entry, key, record))
}

/// Checks a record that a client has just made.
pub(super) fn check_new_record(
    step: &Step,
    entry: &KeyspaceEntry,
    key: &[u8],
    record: &Record,
) -> Result<(), Refusal> {
    check_key(key)?;
    if record.key_epoch > entry.keys.epoch() || record.generation().epoch > entry.changed {
        Err(Refusal::Behind)
    } else if !entry.keys.accepts(record.key_epoch) {
        Err(Refusal::Stale)
    } else if !record.is_genuine(entry, key, &step.credential.root) {
        let why = "the counter's record is malformed or badly signed";
        Err(Refusal::Invalid(why.into()))
    } else {
        Ok(())
    }
}

pub(super) fn check_range(range: &RecordRange) -> Result<(), Refusal> {
    let (start, end) = range.span.bounds();
    let bounds = [start, end].into_iter().filter_map(|bound| match bound {
        Bound::Included(key) | Bound::Excluded(key) => Some(key),
        Bound::Unbounded => None,
    });
    let positions = range.after.iter().chain(&range.through);
    let mut keys = bounds.chain(positions.map(|(key, _)| &key[..]));
    keys.try_for_each(check_key)
}

pub(super) fn check_key(key: &[u8]) -> Result<(), Refusal> {
    if key.len() > MAX_KEY_BYTES {
        return Err(Refusal::Invalid("the key is longer than 32 KiB".into()));
    }
    Ok(())
}

/// Every record, with its counter's key.
pub(super) fn each_record(counters: &CounterRecords) -> impl Iterator<Item = (&[u8], &Record)> {
    (counters.iter()).flat_map(|(key, records)| records.iter().map(|record| (&key[..], record)))
}
