//! Finishing another writer's put, which may already have been acknowledged.

use std::sync::Arc;

use bytes::Bytes;

use super::attempt::Attempt;
use super::fetch::{Wanted, fetch};
use super::prepare::PendingWrite;
use super::reconcile::reconcile;
use super::replies::Replies;
use super::views::read_from_all;
use crate::ids::NodeId;
use crate::quorum::intent::Intent;
use crate::quorum::message::{AcceptorState, Target, Undecided, View, Want};
use crate::quorum::outcome::{Outcome, Skipped};

/// Why a ballot ended without an outcome: the intents that must be resolved first, if any.
pub(super) type Blockers = Vec<Undecided>;

/// Brings a put to a write quorum, and returns the outcome to propose: each change applies, unless
/// a later write has committed.
pub(super) async fn finish_put(
    attempt: &Attempt<'_>,
    states: &Replies<AcceptorState>,
) -> Result<Outcome, Blockers> {
    let shown = states.by_node().filter_map(|(node, state)| match state {
        AcceptorState::Open { intent, .. } => Some((node, intent.clone()?)),
        _ => None,
    });
    let (holders, intents): (Vec<_>, Vec<_>) = shown.unzip();
    let intent = intents.into_iter().next().ok_or_else(Blockers::new)?;
    let quorums = attempt.quorums();
    if attempt.verifier().is_revoked(intent.signed.as_ref())
        && !quorums.can_vouch(|node| holders.contains(&node))
    {
        let has_heard_all = states.len() == quorums.members().len();
        // In a smaller write quorum, too few honest nodes hold even a put that was acknowledged.
        let policy = &attempt.entry.policy;
        return (has_heard_all && policy.write() > 2 * policy.faulty())
            .then_some(Outcome::Abort)
            .ok_or_else(Blockers::new);
    }
    let values = fetch_values(attempt, &intent, &holders).await;
    let values = values.ok_or_else(Blockers::new)?;
    let mut write = PendingWrite::of_another_writer(Arc::clone(&intent), values);
    write.prepare(attempt).await;
    let positions = write.outranked(attempt);
    let superseded = !positions.is_empty();
    if superseded && !are_superseded(attempt, &intent, &positions).await {
        return Err(write.blockers());
    }
    Ok(Outcome::Commit(Skipped {
        positions,
        superseded,
    }))
}

/// The value of each change, unless one cannot be rebuilt.
async fn fetch_values(
    attempt: &Attempt<'_>,
    intent: &Intent,
    holders: &[NodeId],
) -> Option<Vec<Option<Bytes>>> {
    let wanted = intent.changes.iter().filter_map(|change| {
        let (key, content) = (change.key.clone(), change.content?);
        Some(Wanted::new(key, intent.version, content, holders.to_vec()))
    });
    let mut wanted: Vec<_> = wanted.collect();
    fetch(attempt, &mut wanted).await;
    let mut fetched = wanted.into_iter().map(|wanted| wanted.value);
    let values = intent.changes.iter().map(|change| match change.content {
        Some(_) => fetched.next().flatten().map(Some),
        None => Some(None),
    });
    values.collect()
}

/// Whether the nodes show a later committed row for each of the changes at `positions`.
async fn are_superseded(attempt: &Attempt<'_>, intent: &Intent, positions: &[u32]) -> bool {
    let key_at = |&position: &u32| intent.changes[position as usize].key.clone();
    let target = Target::Keys(positions.iter().map(key_at).collect());
    let is_proven = |views: &Replies<View>| {
        let keys = reconcile(attempt, &target, views, |_| false).keys;
        let rows = keys.iter().filter_map(|key| key.latest.row());
        rows.filter(|row| row.version > intent.version).count() == positions.len()
    };
    let views = read_from_all(attempt, &target, Want::Versions, Vec::new(), is_proven).await;
    views.is_some_and(|views| is_proven(&views))
}
