//! Reading a keyspace from the disks of stopped nodes, when no quorum is left.

use std::collections::BTreeMap;

use bytes::Bytes;
use quorate_engine::Result;

use super::tables::{FATES, Fate, Holding, INTENTS, ROWS, Representative, Stored, place, walk};
use crate::catalog::KeyspaceEntry;
use crate::ids::{KeyEpoch, NodeId};
use crate::quorum::intent::Content;
use crate::quorum::outcome::Commit;
use crate::quorum::part::rebuild;
use crate::quorum::version::{Kind, Version};
use crate::runtime::{Span, Storage};

/// What one disk has of one version of a key.
struct Trace {
    disk: usize,
    version: Version,
    content: Option<Content>,
    part: Option<Stored>,
    committed: bool,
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
    let mut undecided = undecided(entry, disks)?;
    let mut walks: Vec<_> = (disks.iter())
        .map(|(_, storage)| walk(storage, ROWS, entry.id, &Span::ALL))
        .collect();
    let heads = walks.iter_mut().map(|walk| walk.next().transpose());
    let mut heads: Vec<_> = heads.collect::<Result<_>>()?;
    let mut lost = 0;
    loop {
        let keys = heads.iter().flatten().map(|(key, _)| key);
        let Some(key) = keys.chain(undecided.keys().next()).min().cloned() else {
            return Ok(lost);
        };
        let mut traces = undecided.remove(&key).unwrap_or_default();
        for (disk, head) in heads.iter_mut().enumerate() {
            if let Some((_, record)) = head.take_if(|(other, _)| *other == key) {
                *head = walks[disk].next().transpose()?;
                let Representative { row, part, .. } = Storage::decode(&record)?;
                let (version, content, committed) = (row.version, row.content, true);
                traces.push(Trace {
                    disk,
                    version,
                    content,
                    part,
                    committed,
                });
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
}

fn undecided(
    entry: &KeyspaceEntry,
    disks: &[(NodeId, &Storage)],
) -> Result<BTreeMap<Bytes, Vec<Trace>>> {
    let mut traces = BTreeMap::<_, Vec<_>>::new();
    for (disk, (_, storage)) in disks.iter().enumerate() {
        for holding in walk(storage, INTENTS, entry.id, &Span::ALL) {
            let (listing, holding) = holding?;
            let Holding { intent, parts } = Storage::decode(&holding)?;
            let fates = disks
                .iter()
                .map(|(_, other)| other.load(FATES, &place(entry.id, &[&listing])));
            let fates: Vec<Option<Fate>> = fates.collect::<Result<_>>()?;
            let decision = fates.iter().flatten().find_map(|fate| match fate {
                Fate::Decided(decision) | Fate::Applied(Commit { decision, .. }) => Some(decision),
                Fate::Open { .. } => None,
            });
            let version = intent.version;
            let is_likely =
                version.kind == Kind::Put || fates.iter().flatten().any(Fate::favours_commit);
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
