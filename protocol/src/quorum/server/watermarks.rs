//! Telling and raising a replica's watermarks. What a peer is told of them is durable.

use quorate_engine::Result;

use super::replica::Replica;
use super::scope::Scope;
use crate::quorum::message::{Advance, Arrived, ReplicaStatus};
use crate::quorum::version::Version;
use crate::quorum::watermarks::Watermarks;
use crate::runtime::Refusal;

const MAX_UNDECIDED_PER_STATUS: usize = 256;

pub(super) fn status(
    replica: &mut Replica,
    scope: &mut Scope,
    is_local: bool,
) -> Result<ReplicaStatus> {
    let oldest_missing_part = replica.rows.oldest_missing_part(scope)?;
    // Peers raise their watermarks on the word that an intent is gone, so no crash may bring it back.
    replica.sync_decisions(scope);
    let undecided = replica.intents.undecided(scope.clock);
    let suspect_keys = replica.rows.damage.suspect_keys().filter(|_| is_local);
    Ok(ReplicaStatus {
        watermarks: replica.bounds.watermarks(scope),
        clock: replica.bounds.clock(),
        undecided: undecided.take(MAX_UNDECIDED_PER_STATUS).collect(),
        oldest_missing_part,
        suspect_keys: suspect_keys.cloned().collect(),
    })
}

pub(super) fn advance(replica: &mut Replica, scope: &mut Scope, request: Advance) -> Result<()> {
    replica.bounds.observe(scope, request.clock);
    replica.health.set_progress(request.progress);
    replica.raise_watermarks(scope, *request.watermarks);
    Ok(())
}

pub(super) fn arrived(
    replica: &mut Replica,
    scope: &mut Scope,
    Arrived { since }: Arrived,
) -> Result<(), Refusal> {
    let to = scope.entry.moving_to.as_ref();
    let to = to.filter(|to| to.since == since).ok_or(Refusal::Stale)?;
    replica.bounds.arrive(scope, since, to.nodes.clone());
    replica.sync(scope);
    Ok(())
}

/// Once a move has ended, the nodes that knew the outcomes from before it may all be gone.
/// Every new node has the rows and its pieces, so the floor and the horizon rise at once.
pub(super) fn finish_move(replica: &mut Replica, scope: &mut Scope) {
    if let Some(since) = replica.bounds.take_ended_move(scope) {
        let watermarks = Watermarks {
            floor: Version::first_of(since),
            horizon: Version::first_of(since),
            ..Watermarks::default()
        };
        replica.raise_watermarks(scope, watermarks);
    }
}
