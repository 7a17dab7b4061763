//! Blind writes: one round trip and one sync, unless another write is in the way.
//!
//! A put that does not get a clear write quorum is withdrawn by Paxos before it is tried again
//! under a higher version. That is why a retry never applies twice.

use std::sync::Arc;

use quorate_engine::Result;

use super::attempt::Attempt;
use super::prepare::{PendingWrite, SealedWrites, begin_write, seal};
use super::resolve::{Resolver, resolve_own};
use super::state::CallerState;
use crate::quorum::intent::ReadSet;
use crate::quorum::message::Decide;
use crate::quorum::outcome::{Outcome, Skipped};
use crate::quorum::version::Kind;
use crate::runtime::{Operation, Writes};
use crate::secrecy::Keyring;

/// Writes each key exactly once. It is not atomic.
pub(super) async fn put(
    operation: &Operation,
    state: &Arc<CallerState>,
    keyring: &Keyring,
    mut writes: Writes,
) -> Result<()> {
    let (mut resolver, count) = (Resolver::default(), writes.len());
    loop {
        let attempt = begin_write(operation, state).await;
        let attempt = attempt.map_err(|error| operation.qualify(error))?;
        let sealed = seal(&attempt, keyring, &writes).await?;
        let mut write = prepare_put(&attempt, sealed).await;
        let outcome = resolve_put(operation, state, &mut write).await?;
        let mut positions = 0..;
        writes.retain(|_, _| positions.next().is_some_and(|it| !outcome.applies(it)));
        if writes.is_empty() {
            return Ok(());
        }
        operation.set_in_doubt(writes.len() < count);
        let attempt = Attempt::new(operation, state)?;
        resolver.resolve_one(&attempt, &write.blockers()).await;
        operation.retry().await?;
    }
}

/// The first fanout, which is usually the only one that the caller waits for.
pub(super) async fn prepare_put(attempt: &Attempt<'_>, sealed: SealedWrites) -> PendingWrite {
    let mut write = PendingWrite::new(attempt, Kind::Put, sealed, ReadSet::default());
    write.prepare(attempt).await;
    write
}

/// Finds out which changes apply. The others never will.
pub(super) async fn resolve_put(
    operation: &Operation,
    state: &Arc<CallerState>,
    write: &mut PendingWrite,
) -> Result<Outcome> {
    if !write.may_be_held() {
        return Ok(Outcome::Abort);
    }
    operation.set_in_doubt(true);
    let version = write.intent().version;
    let mut attempt = Attempt::new(operation, state)?;
    while !attempt.quorums().can_write(write.replies().anyone()) && write.decision().is_none() {
        operation.retry().await?;
        let newer = Attempt::new(operation, state)?;
        // Replies count only by the quorums of the epoch in which they were given.
        if newer.entry.changed != version.epoch {
            break;
        }
        attempt = newer;
        write.prepare(&attempt).await;
    }

    let decision = if write.is_clear(&attempt) {
        Some(attempt.signer().decide(version, Outcome::COMMIT))
    } else {
        write.decision().cloned()
    };
    if let Some(decision) = decision {
        let outcome = decision.outcome.clone();
        attempt.notify_all(Decide { version, decision });
        return Ok(outcome);
    }
    let positions = write.outranked(&attempt);
    let outcome = if positions.len() == write.intent().changes.len() {
        Outcome::Abort
    } else {
        Outcome::Commit(Skipped {
            positions,
            superseded: false,
        })
    };
    resolve_own(operation, state, version, outcome).await
}
