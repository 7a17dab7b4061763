//! Blind writes: one round and one sync, unless another write is in the way.
//!
//! A put that does not get a clear write quorum is withdrawn by Paxos before it is tried again
//! under a higher version. That is why a retry never applies twice.

use std::sync::Arc;

use quorate_engine::Result;

use super::context::{Context, Memory};
use super::offer::{Offer, Sealed, prepare};
use super::resolve::{Resolver, conclude};
use crate::quorum::intent::Guards;
use crate::quorum::message::Ask;
use crate::quorum::outcome::{Outcome, Skipped};
use crate::quorum::version::Kind;
use crate::runtime::{Operation, Writes};
use crate::secrecy::Keyring;

pub async fn seal(context: &Context<'_>, keyring: &Keyring, writes: &Writes) -> Result<Sealed> {
    let cipher = keyring.sealer(context.operation, &context.entry).await?;
    let values = writes.iter().map(|(key, value)| {
        (
            key.clone(),
            value.clone().map(|value| cipher.seal(key, value)),
        )
    });
    Ok(Sealed {
        key_epoch: cipher.epoch(),
        values: values.collect(),
    })
}

/// Writes each key exactly once. It is not atomic.
pub async fn put(
    operation: &Operation,
    memory: &Arc<Memory>,
    keyring: &Keyring,
    mut writes: Writes,
) -> Result<()> {
    let (mut resolver, count) = (Resolver::default(), writes.len());
    loop {
        let context = prepare(operation, memory)
            .await
            .map_err(|error| operation.qualify(error))?;
        let sealed = seal(&context, keyring, &writes).await?;
        let mut offer = launch(&context, sealed).await;
        let outcome = land(operation, memory, &mut offer).await?;
        let mut positions = 0..;
        writes.retain(|_, _| {
            positions
                .next()
                .is_some_and(|position| !outcome.applies(position))
        });
        if writes.is_empty() {
            return Ok(());
        }
        operation.set_in_doubt(writes.len() < count);
        resolver
            .help(&Context::new(operation, memory)?, &offer.blockers(true))
            .await;
        operation.retry().await?;
    }
}

/// The first round, which is usually the only one.
pub async fn launch(context: &Context<'_>, sealed: Sealed) -> Offer {
    let mut offer = context.draft(Kind::Put, sealed, Guards::default());
    context.offer(&mut offer, true).await;
    offer
}

/// Finds out which changes apply. The others never will.
pub async fn land(
    operation: &Operation,
    memory: &Arc<Memory>,
    offer: &mut Offer,
) -> Result<Outcome> {
    if !offer.may_be_held {
        return Ok(Outcome::Abort);
    }
    operation.set_in_doubt(true);
    let version = offer.intent.version;
    let mut context = Context::new(operation, memory)?;
    while !context.quorums().can_write(offer.receipts.anyone()) && offer.decision().is_none() {
        operation.retry().await?;
        let newer = Context::new(operation, memory)?;
        // Receipts count only by the quorums of the epoch in which they were given.
        if newer.entry.changed != version.epoch {
            break;
        }
        context = newer;
        context.offer(offer, true).await;
    }

    let decision = if offer.is_clear(&context) {
        Some(context.notary().decide(version, Outcome::COMMIT))
    } else {
        offer.decision().cloned()
    };
    if let Some(decision) = decision {
        let outcome = decision.outcome.clone();
        context.tell_all(Ask::Decide { version, decision });
        return Ok(outcome);
    }
    let positions = offer.outranked(&context);
    let outcome = if positions.len() == offer.values.len() {
        Outcome::Abort
    } else {
        Outcome::Commit(Skipped {
            positions,
            superseded: false,
        })
    };
    conclude(operation, memory, version, outcome).await
}
