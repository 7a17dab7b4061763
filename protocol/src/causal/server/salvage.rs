//! Reads a keyspace's values from the disks of nodes that no longer run.

use bytes::Bytes;
use quorate_engine::Result;

use super::replica::State;
use super::store::STATES;
use crate::catalog::KeyspaceEntry;
use crate::causal::Write;
use crate::ids::{KeyEpoch, NodeId};
use crate::runtime::{Span, Storage};

/// Visits, in key order, the newest sealed value that any of the disks has. Returns how many keys
/// they list without one value that matches its digest.
pub fn salvage(
    entry: &KeyspaceEntry,
    disks: &[(NodeId, &Storage)],
    visit: &mut dyn FnMut(Bytes, KeyEpoch, Bytes) -> Result<()>,
) -> Result<u64> {
    let mut sources = Vec::new();
    for &(_, storage) in disks {
        for row in storage.scan_prefix(STATES, &entry.id.0.to_be_bytes()) {
            let State { store, .. } = Storage::decode(&row?.1)?;
            let mut items = store.items(storage, &Span::ALL);
            sources.push((items.next().transpose()?, items, store, storage));
        }
    }
    let mut lost = 0;
    loop {
        let heads = sources.iter().filter_map(|source| source.0.as_ref());
        let Some(key) = heads.map(|(key, _)| key.clone()).min() else {
            return Ok(lost);
        };
        let mut newest = None;
        for (head, items, store, storage) in &mut sources {
            let Some((_, versions)) = head.take_if(|(own, _)| *own == key) else {
                continue;
            };
            *head = items.next().transpose()?;
            if let Some(kept) = versions.newest()
                && let Ok(value) = store.value(storage, kept)
                && Write::of(key.clone(), value.clone(), &kept.version).is_some()
            {
                newest = newest.max(Some((kept.version, value)));
            }
        }
        match newest {
            Some((version, Some(value))) => visit(key, version.key_epoch, value)?,
            Some((_, None)) => {}
            None => lost += 1,
        }
    }
}
