//! Committing a transaction: lock and validate on a write quorum, then have the commit accepted.
//!
//! It takes effect at the instant when a write quorum has accepted the commit. It then holds all
//! its locks, so everything that it read is still so.

use std::sync::Arc;

use quorate_engine::{Error, Result};

use super::context::{Context, Memory, Replies};
use super::offer::prepare;
use super::put::seal;
use super::resolve::{Resolver, conclude};
use crate::codec::encode;
use crate::quorum::intent::Guards;
use crate::quorum::message::{Ask, Verdict};
use crate::quorum::outcome::Outcome;
use crate::quorum::version::{Kind, Version};
use crate::runtime::{Operation, Writes};
use crate::secrecy::Keyring;

/// An intent travels in one message, beside some of its values.
const MAX_INTENT_BYTES: usize = 48 << 20;
/// The most that a key's description adds to its own bytes.
const BYTES_PER_KEY: usize = 48;
const ATTEMPTS_BEFORE_BELIEVING: u32 = 8;

/// Applies `writes` atomically, or returns false because something that was read has changed.
pub async fn commit(
    operation: &Operation,
    memory: &Arc<Memory>,
    keyring: &Keyring,
    writes: &Writes,
    guards: &Guards,
) -> Result<bool> {
    check_size(writes, guards)?;
    let mut resolver = Resolver::default();
    loop {
        let context = prepare(operation, memory).await?;
        let sealed = seal(&context, keyring, writes).await?;
        let mut offer = context.draft(Kind::Transaction, sealed, guards.clone());
        let version = offer.intent.version;
        context.offer(&mut offer, true).await;
        if offer.is_clear(&context) {
            operation.set_in_doubt(true);
            if conclude(operation, memory, version, Outcome::COMMIT)
                .await?
                .is_commit()
            {
                return Ok(true);
            }
            operation.set_in_doubt(false);
        } else if offer.may_be_held {
            // Nobody else proposes a commit, so this needs no vote.
            let decision = context.notary().decide(version, Outcome::Abort);
            context.tell_all(Ask::Decide { version, decision });
            if has_changed(&context, &offer.receipts, |receipt| {
                receipt.verdict == Verdict::Changed
            }) {
                return Ok(false);
            }
            resolver.help(&context, &offer.blockers(true)).await;
        }
        operation.retry().await?;
    }
}

/// Whether all that a transaction read was so at one instant. It needs only a read quorum.
pub async fn validate(
    operation: &Operation,
    memory: &Arc<Memory>,
    guards: &Guards,
) -> Result<bool> {
    check_size(&Writes::new(), guards)?;
    let saw_absence = !guards.spans.is_empty() || guards.keys.values().any(|seen| !seen.live);
    let mut resolver = Resolver::default();
    let mut earlier = Replies::<(Verdict, Version)>::new();
    for pass in 0_u32.. {
        let context = Context::new(operation, memory)?;
        // A key that was written, deleted and collected during the check would look untouched.
        // That cannot be if the node's floor has not risen since before the check began.
        let is_valid = |checks: &Replies<(Verdict, Version)>| {
            context.can_read(|node| {
                checks.get(node).is_some_and(|(verdict, floor)| {
                    let was_steady = *floor == Version::ZERO
                        || earlier.get(node).is_some_and(|before| before.1 == *floor);
                    *verdict == Verdict::CLEAR && (was_steady || !saw_absence)
                })
            })
        };
        let checks = context
            .poll(Ask::Check(guards.clone()), |_| true, is_valid)
            .await;
        if is_valid(&checks) {
            return Ok(true);
        }
        if has_changed(&context, &checks, |check| check.0 == Verdict::Changed) {
            return Ok(false);
        }
        let blockers: Vec<_> = (checks.iter())
            .filter_map(|check| match check.0 {
                Verdict::Blocked(other) => Some(other),
                _ => None,
            })
            .collect();
        resolver.help(&context, &blockers).await;
        if pass > 0 {
            operation.retry().await?;
        }
        earlier = checks;
    }
    Err(operation.unavailable())
}

/// One node's word may be a lie, meant to keep a real obstacle from being dealt with. It is taken
/// only after some attempts have had the chance to do that.
fn has_changed<R>(context: &Context, replies: &Replies<R>, says_so: impl Fn(&R) -> bool) -> bool {
    context.quorums().can_vouch(replies.who(&says_so))
        || context.operation.attempts() >= ATTEMPTS_BEFORE_BELIEVING && replies.iter().any(&says_so)
}

fn check_size(writes: &Writes, guards: &Guards) -> Result<()> {
    let keys = writes.keys().chain(guards.keys.keys());
    let size_bytes =
        keys.map(|key| key.len() + BYTES_PER_KEY).sum::<usize>() + encode(&guards.spans).len();
    if size_bytes > MAX_INTENT_BYTES {
        let what = "list of keys that this replicated batch or transaction touches";
        return Err(Error::too_large(
            what,
            size_bytes,
            "48 MiB, with 48 bytes more for each key",
        ));
    }
    Ok(())
}
