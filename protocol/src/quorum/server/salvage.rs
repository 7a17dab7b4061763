//! Reading a keyspace from the disks of stopped nodes, when no quorum is left.

use std::collections::BTreeMap;

use bytes::Bytes;
use quorate_engine::Result;

use super::tables::{
    INTENTS, ROWS, Representative, StoredIntent, StoredPart, TRANSACTION_RECORDS,
    TransactionRecord, prefix, table_key,
};
use crate::catalog::KeyspaceEntry;
use crate::ids::{KeyEpoch, NodeId};
use crate::quorum::intent::Content;
use crate::quorum::part::rebuild;
use crate::quorum::version::{Kind, Version};
use crate::runtime::{Span, Storage, merge_by_key};

/// What one disk has of one version of a key.
struct Trace {
    disk: usize,
    version: Version,
    content: Option<Content>,
    part: Option<StoredPart>,
    committed: bool,
}

/// What one source of the merge has of a key.
enum Source {
    Intents(Vec<Trace>),
    Row { disk: usize, record: Bytes },
}

/// Visits, in key order, the newest value of each key that `disks` can rebuild. Returns how many
/// keys they know of but cannot rebuild.
///
/// An undecided put counts, since it may have been acknowledged. An undecided transaction counts
/// if one of the disks has accepted its commit. Signatures are not checked.
pub fn salvage(
    entry: &KeyspaceEntry,
    disks: &[(NodeId, &Storage)],
    visit: &mut dyn FnMut(Bytes, KeyEpoch, Bytes) -> Result<()>,
) -> Result<u64> {
    let undecided = undecided(entry, disks)?.into_iter();
    let undecided = undecided.map(|(key, traces)| Ok((key, Source::Intents(traces))));
    let mut sources: Vec<Box<dyn Iterator<Item = _>>> = vec![Box::new(undecided)];
    for (disk, (_, storage)) in disks.iter().enumerate() {
        let rows = storage.range_under(ROWS, &prefix(entry.id), &Span::ALL);
        let tag = move |(key, record)| (key, Source::Row { disk, record });
        sources.push(Box::new(rows.map(move |row| row.map(tag))));
    }
    let mut lost = 0;
    for merged in merge_by_key(sources) {
        let (key, found) = merged?;
        let mut traces = Vec::new();
        for (_, source) in found {
            match source {
                Source::Intents(undecided) => traces.extend(undecided),
                Source::Row { disk, record } => {
                    let Representative { row, part, .. } = Storage::decode(&record)?;
                    traces.push(Trace {
                        disk,
                        version: row.version,
                        content: row.content,
                        part,
                        committed: true,
                    });
                }
            }
        }
        traces.sort_by_key(|trace| std::cmp::Reverse(trace.version));
        let mut is_lost = false;
        for same in traces.chunk_by(|one, other| one.version == other.version) {
            let Some(content) = same[0].content else {
                break;
            };
            let mut parts = Vec::new();
            for (trace, stored) in same
                .iter()
                .filter_map(|trace| Some((trace, trace.part.as_ref()?)))
            {
                let (node, storage) = disks[trace.disk];
                parts.extend(stored.load(storage, entry.id)?.map(|part| (node, part)));
            }
            if let Some(value) = rebuild(&entry.policy, &content, &parts, &mut Vec::new()) {
                is_lost = false;
                visit(key, content.key_epoch, value)?;
                break;
            }
            is_lost |= same.iter().any(|trace| trace.committed);
        }
        lost += u64::from(is_lost);
    }
    Ok(lost)
}

/// The changes of the disks' intents that have committed, or may have.
fn undecided(
    entry: &KeyspaceEntry,
    disks: &[(NodeId, &Storage)],
) -> Result<BTreeMap<Bytes, Vec<Trace>>> {
    let mut traces = BTreeMap::<_, Vec<_>>::new();
    for (disk, (_, storage)) in disks.iter().enumerate() {
        for stored in storage.range_under(INTENTS, &prefix(entry.id), &Span::ALL) {
            let (key, stored) = stored?;
            let StoredIntent { intent, parts } = Storage::decode(&stored)?;
            let mut records = Vec::<TransactionRecord>::new();
            for (_, other) in disks {
                records.extend(other.load(TRANSACTION_RECORDS, &table_key(entry.id, &key))?);
            }
            let decision = records.iter().find_map(TransactionRecord::decision);
            let version = intent.version;
            let is_likely =
                version.kind == Kind::Put || records.iter().any(TransactionRecord::favours_commit);
            for (position, (change, part)) in intent.changes.iter().zip(parts).enumerate() {
                if decision.map_or(is_likely, |decision| decision.outcome.applies(position)) {
                    let (content, committed) = (change.content, decision.is_some());
                    let trace = Trace {
                        disk,
                        version,
                        content,
                        part,
                        committed,
                    };
                    traces.entry(change.key.clone()).or_default().push(trace);
                }
            }
        }
    }
    Ok(traces)
}
