//! Resolving the intents that this node holds, and whose writers are gone.
//!
//! Where nodes may be Byzantine, a node only looks for a decision that a client has made.

use quorate_engine::Result;

use super::local::LocalReplica;
use super::pace::Pace;
use super::repair::repair_keys;
use crate::quorum::client::acceptors::{Resolution, poll_acceptors};
use crate::quorum::client::resolve::Resolver;
use crate::quorum::message::{
    AcceptorState, Decide, Discard, Inquire, PAGE_ROWS, ReplicaStatus, Undecided,
};
use crate::quorum::version::Version;

pub(super) async fn resolve_abandoned(
    local: &LocalReplica,
    pace: &mut Pace,
    own: &ReplicaStatus,
) -> Result<()> {
    let slice_end = pace.slice_end();
    for intent in &own.undecided {
        if intent.is_abandoned()
            && local.uptime() < slice_end
            && let Some(resolution) = find_resolution(local, intent).await?
        {
            pace.stay_busy();
            apply_resolution(local, intent.version, resolution).await?;
        }
    }
    Ok(())
}

/// Asks whether the intent has been resolved, and otherwise resolves it if this node may.
async fn find_resolution(local: &LocalReplica, intent: &Undecided) -> Result<Option<Resolution>> {
    let version = intent.version;
    let operation = local.operation_allowing(2 * intent.transfer_time());
    let attempt = local.attempt(&operation)?;
    let request = Inquire {
        version,
        ballot: None,
        show_intent: false,
    };
    let states = poll_acceptors(&attempt, version, request, |_| false).await;
    let known = Resolution::of(&attempt, &states);
    if known.is_some() || !attempt.may_resolve() || !attempt.quorums().can_write(states.anyone()) {
        return Ok(known);
    }
    let mut resolver = Resolver::default();
    resolver
        .resolve_with_retries(&operation, &local.state, version)
        .await
}

/// An intent that leaves no row may be this node's only trace of a write. Before it goes, the
/// node gets the rows that took its place.
async fn apply_resolution(
    local: &LocalReplica,
    version: Version,
    resolution: Resolution,
) -> Result<()> {
    let request = Inquire {
        version,
        ballot: None,
        show_intent: true,
    };
    let AcceptorState::Open {
        intent: Some(intent),
        ..
    } = local.call(request).await?
    else {
        return Ok(());
    };
    let may_be_superseded = |position: &u32| match &resolution {
        Resolution::Decided(decision) => decision.outcome.superseded().contains(position),
        Resolution::Forgotten => true,
    };
    let keys: Vec<_> = ((0..).zip(&intent.changes))
        .filter(|(position, _)| may_be_superseded(position))
        .map(|(_, change)| change.key.clone())
        .collect();
    for keys in keys.chunks(PAGE_ROWS) {
        repair_keys(local, keys.to_vec(), Some(version)).await?;
    }
    match resolution {
        Resolution::Decided(decision) => local.call(Decide { version, decision }).await,
        Resolution::Forgotten => local.maintain(Discard(version)).await,
    }
}
