//! Repairing this node's rows and parts from what its peers have.
//!
//! Rows come from a quorum read. A row that arrives without its part is listed as lacking it, and
//! the part is fetched later.

use std::collections::BTreeMap;

use bytes::Bytes;
use quorate_engine::Result;

use super::local::LocalReplica;
use super::pace::Pace;
use crate::quorum::client::fetch::{Wanted, fetch};
use crate::quorum::client::read::read_latest;
use crate::quorum::client::reconcile::ReadResult;
use crate::quorum::message::{
    CheckRows, GetStatus, Latest, ListMissingParts, RepairParts, RepairRows, ReplicaStatus, Target,
    Want, transfer_time,
};
use crate::quorum::version::Version;

/// Reads `target` from a quorum, and gives this node the rows.
///
/// The read does not wait for the intent `dismissed`. `fallback` says what to make of keys that the
/// quorum knows nothing of.
pub(super) async fn repair_rows(
    local: &LocalReplica,
    target: Target,
    dismissed: Option<Version>,
    fallback: BTreeMap<Bytes, Latest>,
) -> Result<ReadResult> {
    let floor = local.call(GetStatus).await?.watermarks.floor;
    let operation = local.operation();
    let result = read_latest(&operation, &local.state, target, Want::Versions, dismissed).await?;
    let mut rows = fallback;
    rows.extend((result.keys.iter()).map(|found| (found.key.clone(), found.latest.clone())));
    let rows = rows.into_iter().collect();
    local.maintain(RepairRows { floor, rows }).await?;
    Ok(result)
}

/// Like [`repair_rows`]. A damaged row is removed if the quorum has nothing at its key.
pub(super) async fn repair_keys(
    local: &LocalReplica,
    keys: Vec<Bytes>,
    dismissed: Option<Version>,
) -> Result<ReadResult> {
    let absent = keys.iter().map(|key| (key.clone(), Latest::Nothing));
    let absent = absent.collect();
    repair_rows(local, Target::Keys(keys), dismissed, absent).await
}

/// Replaces rows and parts that a read found damaged, or that a client complained of.
pub(super) async fn repair_suspects(
    local: &LocalReplica,
    pace: &mut Pace,
    own: &ReplicaStatus,
) -> Result<()> {
    let keys = &own.suspect_keys;
    if keys.is_empty() {
        return Ok(());
    }
    pace.stay_busy();
    local
        .maintain(CheckRows(Target::Keys(keys.clone())))
        .await?;
    for found in &repair_keys(local, keys.clone(), None).await?.keys {
        if let Some(wanted) = Wanted::of(found) {
            repair_parts(local, pace, vec![wanted]).await?;
        }
    }
    Ok(())
}

/// Works through the rows that lack their part.
#[derive(Default)]
pub(super) struct PartRepair {
    /// The last row tried. Going on from here keeps a value that cannot be rebuilt from holding up
    /// the others.
    cursor: Option<(Version, Bytes)>,
}

impl PartRepair {
    /// Works until the end of the list, or for one time slice.
    pub(super) async fn repair_some(
        &mut self,
        local: &LocalReplica,
        pace: &mut Pace,
    ) -> Result<()> {
        let slice_end = pace.slice_end();
        while local.uptime() < slice_end {
            let after = self.cursor.take();
            let rows = local.maintain(ListMissingParts { after }).await?;
            let Some((key, row)) = rows.last() else {
                return Ok(());
            };
            self.cursor = Some((row.version, key.clone()));
            let mut peers = local.entry()?.nodes.clone();
            peers.retain(|&node| node != local.node);
            let wanted = rows.into_iter().filter_map(|(key, row)| {
                Some(Wanted::new(key, row.version, row.content?, peers.clone()))
            });
            let failed = repair_parts(local, pace, wanted.collect()).await?;
            if !failed.is_empty() {
                // Most likely they have been overwritten since, or deleted and garbage-collected.
                let target = Target::Keys(failed.keys().cloned().collect());
                repair_rows(local, target, None, failed).await?;
            }
        }
        pace.hurry();
        Ok(())
    }
}

/// Returns the keys whose values could not be rebuilt, as a fallback for [`repair_rows`].
async fn repair_parts(
    local: &LocalReplica,
    pace: &mut Pace,
    mut wanted: Vec<Wanted>,
) -> Result<BTreeMap<Bytes, Latest>> {
    let size_bytes = wanted.iter().map(|it| u64::from(it.content.len)).sum();
    let operation = local.operation_allowing(2 * transfer_time(size_bytes));
    fetch(&local.attempt(&operation)?, &mut wanted).await;
    let (mut values, mut failed) = (Vec::new(), BTreeMap::new());
    for wanted in wanted {
        match wanted.value {
            Some(value) => values.push((wanted.key, wanted.version, value)),
            None => drop(failed.insert(wanted.key, Latest::GarbageCollected(wanted.version))),
        }
    }
    if !values.is_empty() {
        pace.stay_busy();
        local.maintain(RepairParts(values)).await?;
    }
    Ok(failed)
}
