//! Reads a keyspace's values from the disks of nodes that no longer run.

use bytes::Bytes;
use quorate_engine::Result;

use super::record::ReplicaRecord;
use super::tables::REPLICAS;
use crate::catalog::KeyspaceEntry;
use crate::causal::batch::Write;
use crate::ids::{KeyEpoch, NodeId};
use crate::runtime::{Span, Storage, merge_by_key};

/// Visits, in key order, the newest value that any of the disks has, still encrypted. Returns how
/// many keys are lost: listed, but with no value that matches its digest.
pub fn salvage(
    entry: &KeyspaceEntry,
    disks: &[(NodeId, &Storage)],
    visit: &mut dyn FnMut(Bytes, KeyEpoch, Bytes) -> Result<()>,
) -> Result<u64> {
    let mut stores = Vec::new();
    for &(_, storage) in disks {
        for row in storage.scan_prefix(REPLICAS, &entry.id.0.to_be_bytes()) {
            let record: ReplicaRecord = Storage::decode(&row?.1)?;
            stores.push((record.store, storage));
        }
    }
    let scans = (stores.iter()).map(|(store, storage)| store.scan(storage, &Span::ALL));
    let mut lost = 0;
    for row in merge_by_key(scans) {
        let (key, copies) = row?;
        let intact = copies.iter().filter_map(|(index, versions)| {
            let ((store, storage), kept) = (&stores[*index], versions.newest()?);
            let value = store.value(storage, kept).ok()?;
            let write = Write::matching(key.clone(), value, &kept.version)?;
            Some((kept.version, write.value))
        });
        match intact.max() {
            Some((version, Some(value))) => visit(key, version.key_epoch, value)?,
            Some((_, None)) => {}
            None => lost += 1,
        }
    }
    Ok(lost)
}
