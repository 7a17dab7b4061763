//! Reading a node's storage without its server: for recovery, and for comparing replicas.

use bytes::Bytes;
use quorate_engine::Result;

use super::ledger::{Ledger, View, rows};
use super::tables::LOG;
use crate::catalog::KeyspaceEntry;
use crate::gossip::Log;
use crate::ids::{Digest, KeyEpoch, NodeId};
use crate::runtime::{Span, Storage};
use crate::voting::batch::{Payload, Position};
use crate::voting::submission::split_stored;

/// Whether the node has been shown events of its own that it lacks.
pub fn has_lost_state(storage: &Storage) -> Result<bool> {
    Log::<Payload>::lost_state_in(storage, LOG)
}

/// How far the node has committed, unless it has yet to copy the state.
pub fn position(storage: &Storage) -> Result<Option<Position>> {
    Ok(Ledger::stored(storage)?.map(|(position, _)| position))
}

/// The positions that the node remembers from `round` on, in order.
pub fn recent_positions(storage: &Storage, round: u64) -> Result<Vec<Position>> {
    let mut positions = Ledger::stored_history(storage, round)?;
    positions.extend(position(storage)?);
    Ok(positions)
}

/// A hash of the whole committed state. Nodes at one position have the same.
pub fn state_digest(storage: &Storage) -> Result<Digest> {
    let mut digest = Digest::default();
    if let Some((_, view)) = Ledger::stored(storage)? {
        let catalog = view.catalog()?;
        for row in rows::live_spans(&catalog).flat_map(|span| view.range(&span)) {
            let (row, value) = row?;
            digest = Digest::of_parts("voting state", &[&digest.0, &row, &value]);
        }
    }
    Ok(digest)
}

/// Visits a keyspace's values, in order, on whichever of `disks` has committed most.
///
/// Returns how many values were malformed.
pub fn salvage(
    entry: &KeyspaceEntry,
    disks: &[(NodeId, &Storage)],
    visit: &mut dyn FnMut(Bytes, KeyEpoch, Bytes) -> Result<()>,
) -> Result<u64> {
    let mut states: Vec<(Position, View)> = Vec::new();
    for (_, storage) in disks {
        states.extend(Ledger::stored(storage)?);
    }
    let newest = states.iter().max_by_key(|(position, _)| position.round);
    let span = rows::data_span(entry.id, &Span::ALL);
    let mut lost = 0;
    for row in newest.into_iter().flat_map(|(_, view)| view.range(&span)) {
        let (row, stored) = row?;
        match split_stored(&stored) {
            Some((epoch, sealed)) => visit(rows::key_of(&row), epoch, sealed)?,
            None => lost += 1,
        }
    }
    Ok(lost)
}
