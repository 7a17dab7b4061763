//! Resolving abandoned intents that block no call.
//!
//! Nodes that may be Byzantine cannot be trusted with that. Until a client does it, such an intent
//! holds the watermarks back, so that tombstones stay and a move cannot end.

use std::sync::Arc;
use std::time::Duration;

use quorate_engine::Result;

use super::acceptors::poll_acceptors;
use super::attempt::Attempt;
use super::replies::Replies;
use super::resolve::Resolver;
use super::state::CallerState;
use crate::ids::KeyspaceId;
use crate::quorum::message::{AcceptorState, GetStatus, Inquire, PAGE_ROWS};
use crate::quorum::version::Version;
use crate::runtime::{Link, Operation};

const BACKGROUND_TIMEOUT: Duration = Duration::from_secs(10);

/// Runs [`resolve_abandoned`] as the caller's one background task, which it has claimed.
pub(super) fn spawn_resolver(link: &Link, keyspace: KeyspaceId, state: Arc<CallerState>) {
    let operation = link.with_timeout(BACKGROUND_TIMEOUT).operation(keyspace);
    link.spawn(async move {
        resolve_abandoned(&operation, &state).await.ok();
        state.resolver.finish(operation.link().clock().uptime);
    });
}

pub(super) async fn resolve_abandoned(
    operation: &Operation,
    state: &Arc<CallerState>,
) -> Result<()> {
    let abandoned = list_abandoned(operation, state).await?;
    let mut resolver = Resolver::of_abandoned(abandoned.iter().copied());
    for version in abandoned {
        // A ballot leaves a record at every node, so none is run on what a node merely claims.
        if is_real(&Attempt::new(operation, state)?, version).await {
            resolver
                .resolve_with_retries(operation, state, version)
                .await?;
        }
    }
    Ok(())
}

async fn list_abandoned(operation: &Operation, state: &Arc<CallerState>) -> Result<Vec<Version>> {
    let statuses = loop {
        let attempt = Attempt::new(operation, state)?;
        let statuses = attempt.poll_all(GetStatus).await;
        if attempt.quorums().can_write(statuses.anyone()) {
            break statuses;
        }
        operation.retry().await?;
    };
    // Each node's first, then each node's second, so that a Byzantine node cannot fill the list.
    let lists = statuses.iter().flat_map(|status| {
        let abandoned = status.undecided.iter().filter(|it| it.is_abandoned());
        abandoned.map(|intent| intent.version).enumerate()
    });
    let mut ranked: Vec<_> = lists.collect();
    ranked.sort_unstable();
    ranked.dedup();
    ranked.truncate(PAGE_ROWS);
    Ok(ranked.into_iter().map(|(_, version)| version).collect())
}

/// Whether some node shows the signed intent, or its signed decision.
async fn is_real(attempt: &Attempt<'_>, version: Version) -> bool {
    let is_shown = |states: &Replies<AcceptorState>| {
        states.iter().any(|state| match state {
            AcceptorState::Open { intent, .. } => intent.is_some(),
            AcceptorState::Decided(_) => true,
            AcceptorState::Forgotten => false,
        })
    };
    let request = Inquire {
        version,
        ballot: None,
        show_intent: true,
    };
    is_shown(&poll_acceptors(attempt, version, request, is_shown).await)
}
