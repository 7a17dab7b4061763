//! Garbage collection, a little at each tick, so that no request waits long for it.

use quorate_engine::Result;

use super::replica::Replica;
use super::scope::Scope;
use super::tables::{
    BLOBS, GC_QUEUE, INTENTS, META, MISSING_PARTS, ROWS, TRANSACTION_RECORDS, prefix,
};
use crate::ids::KeyspaceId;
use crate::quorum::message::PAGE_BYTES;
use crate::quorum::watermarks::Watermarks;
use crate::runtime::{EraseBudget, Span, Storage};

const RECORDS_PER_TICK: usize = 2048;
const ERASED_PER_TICK: EraseBudget = EraseBudget {
    rows: 4 * RECORDS_PER_TICK,
    value_bytes: 4 * PAGE_BYTES,
};

/// Drops some of what the horizon and the floor have made needless.
pub(super) fn collect(replica: &mut Replica, scope: &mut Scope) -> Result<()> {
    let Watermarks { floor, horizon, .. } = replica.bounds.watermarks(scope);
    replica.records.forget(scope, horizon, RECORDS_PER_TICK)?;
    // During a move a node may need two pieces, and keeps the whole value for that.
    if scope.entry.moving_to.is_none() {
        (replica.rows).collect_garbage(scope, &mut replica.parts, floor, RECORDS_PER_TICK)?;
    }
    Ok(())
}

/// Erases some of a keyspace that has left this node. Returns whether all is gone.
///
/// The meta record goes last, so that the node carries on after a restart.
pub(super) fn erase_some(storage: &mut Storage, keyspace: KeyspaceId) -> Result<bool> {
    let (span, mut budget) = (Span::prefix(&prefix(keyspace)), ERASED_PER_TICK);
    for table in [
        INTENTS,
        TRANSACTION_RECORDS,
        MISSING_PARTS,
        GC_QUEUE,
        ROWS,
        BLOBS,
    ] {
        storage.erase_some(table, &span, &mut budget, |_, _| {})?;
        if budget != ERASED_PER_TICK {
            return Ok(false);
        }
    }
    storage.remove(META, &prefix(keyspace));
    Ok(true)
}
