//! Committing a transaction: lock and validate on a write quorum, then have the commit accepted.
//!
//! It takes effect at the instant when a write quorum has accepted the commit. It then holds all
//! its locks, so everything that it read is still current.

use std::sync::Arc;

use quorate_engine::{Error, Result};

use super::attempt::Attempt;
use super::prepare::{PendingWrite, begin_write, seal};
use super::replies::Replies;
use super::resolve::{Resolver, resolve_own};
use super::state::CallerState;
use crate::codec::encode;
use crate::quorum::intent::ReadSet;
use crate::quorum::message::{Decide, Validate, ValidateReply, Verdict};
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
pub(super) async fn commit(
    operation: &Operation,
    state: &Arc<CallerState>,
    keyring: &Keyring,
    writes: &Writes,
    read_set: &ReadSet,
) -> Result<bool> {
    check_size(writes, read_set)?;
    let mut resolver = Resolver::default();
    loop {
        let attempt = begin_write(operation, state).await?;
        let sealed = seal(&attempt, keyring, writes).await?;
        let mut write = PendingWrite::new(&attempt, Kind::Transaction, sealed, read_set.clone());
        let version = write.intent().version;
        write.prepare(&attempt).await;
        if write.is_clear(&attempt) {
            operation.set_in_doubt(true);
            let outcome = resolve_own(operation, state, version, Outcome::COMMIT).await?;
            if outcome.is_commit() {
                return Ok(true);
            }
            operation.set_in_doubt(false);
        } else if write.may_be_held() {
            // Nobody else proposes a commit, so an abort needs no ballot.
            let decision = attempt.signer().decide(version, Outcome::Abort);
            attempt.notify_all(Decide { version, decision });
            if has_changed(&attempt, write.replies(), |reply| &reply.verdict) {
                return Ok(false);
            }
            resolver.resolve_one(&attempt, &write.blockers()).await;
        }
        operation.retry().await?;
    }
}

/// Whether all that a transaction read was current at one instant. It needs only a read quorum.
pub(super) async fn validate(
    operation: &Operation,
    state: &Arc<CallerState>,
    read_set: &ReadSet,
) -> Result<bool> {
    check_size(&Writes::new(), read_set)?;
    let saw_absence = !read_set.spans.is_empty() || read_set.keys.values().any(|seen| !seen.live);
    let mut resolver = Resolver::default();
    let mut earlier = Replies::<ValidateReply>::new();
    for pass in 0_u32.. {
        let attempt = Attempt::new(operation, state)?;
        // A key that was written, deleted and garbage-collected during the check would look
        // untouched. That cannot be if the node's floor has not risen since before the check.
        let is_valid = |checks: &Replies<ValidateReply>| {
            attempt.can_read(|node| {
                checks
                    .get(node)
                    .is_some_and(|ValidateReply { verdict, floor }| {
                        let was_steady = *floor == Version::ZERO
                            || earlier
                                .get(node)
                                .is_some_and(|before| before.floor == *floor);
                        *verdict == Verdict::CLEAR && (was_steady || !saw_absence)
                    })
            })
        };
        let checks = attempt
            .poll(Validate(read_set.clone()), |_| true, is_valid)
            .await;
        if is_valid(&checks) {
            return Ok(true);
        }
        if has_changed(&attempt, &checks, |check| &check.verdict) {
            return Ok(false);
        }
        let blockers: Vec<_> = (checks.iter())
            .filter_map(|check| match check.verdict {
                Verdict::Blocked(other) => Some(other),
                _ => None,
            })
            .collect();
        resolver.resolve_one(&attempt, &blockers).await;
        if pass > 0 {
            operation.retry().await?;
        }
        earlier = checks;
    }
    Err(operation.unavailable())
}

/// One node may say `Changed` falsely, to keep a real blocker from being resolved. So one node's
/// word is taken only after some attempts have had the chance to resolve blockers.
fn has_changed<R>(attempt: &Attempt, replies: &Replies<R>, verdict: fn(&R) -> &Verdict) -> bool {
    let says_so = |reply: &R| *verdict(reply) == Verdict::Changed;
    attempt.quorums().can_vouch(replies.who(says_so))
        || attempt.operation.attempts() >= ATTEMPTS_BEFORE_BELIEVING && replies.iter().any(says_so)
}

fn check_size(writes: &Writes, read_set: &ReadSet) -> Result<()> {
    let keys = writes.keys().chain(read_set.keys.keys());
    let size_bytes =
        keys.map(|key| key.len() + BYTES_PER_KEY).sum::<usize>() + encode(&read_set.spans).len();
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
