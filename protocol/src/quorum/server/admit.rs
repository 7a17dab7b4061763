//! Which requests a node takes, and from whom.

use bytes::Bytes;

use crate::catalog::KeyspaceEntry;
use crate::identity::Right;
use crate::ids::Epoch;
use crate::quorum::message::{Ask, PAGE_ROWS, Target};
use crate::runtime::{Call, MAX_KEY_BYTES, Refusal, Step};

/// Where nothing is signed, a reader could forge a write by "finishing" it, so the nodes finish
/// writes for it. Where nodes may be faulty it is the other way round.
pub fn authorize(
    step: &Step,
    call: &Call,
    entry: &KeyspaceEntry,
    ask: &Ask,
) -> Result<(), Refusal> {
    let may = |right| call.caller.principal.may(right, &entry.name);
    let is_peer = call.node.is_some_and(|node| entry.involves(node));
    let reads = is_peer || may(Right::Read);
    let finishes = may(Right::Write)
        || if entry.policy.faulty() > 0 {
            may(Right::Read)
        } else {
            is_peer
        };
    let (allowed, right) = match ask {
        Ask::Clock | Ask::Accuse { .. } => (reads || may(Right::Write), Right::Write),
        Ask::Read { .. }
        | Ask::Fetch { .. }
        | Ask::Check(_)
        | Ask::Summarize { .. }
        | Ask::Status => (reads, Right::Read),
        Ask::Offer { by_owner: true, .. } => (may(Right::Write), Right::Write),
        Ask::Inquire {
            show_intent: true, ..
        } if !reads => (false, Right::Read),
        Ask::Inquire { ballot: None, .. } => (finishes || is_peer, Right::Write),
        Ask::Decide { .. } => (finishes || call.node == Some(step.id), Right::Write),
        Ask::Offer { .. } | Ask::Inquire { .. } | Ask::Accept { .. } => (finishes, Right::Write),
        Ask::Journal { .. } | Ask::Recall(_) => (is_peer, Right::Store),
        Ask::Upkeep(_) => (call.node == Some(step.id), Right::Store),
    };
    if allowed {
        return Ok(());
    }
    step.admit(call, entry.id, right)?;
    Err(Refusal::NotPermitted(format!(
        "{} has no such part in keyspace {:?}",
        call.caller.principal.name, entry.name
    )))
}

/// Whether a request stays within the limits that keep a node's work and memory bounded.
pub fn is_well_formed(ask: &Ask, epoch: Epoch) -> bool {
    let fits = |key: &Bytes| key.len() <= MAX_KEY_BYTES;
    match ask {
        Ask::Read { target, about, .. } => {
            about.len() <= PAGE_ROWS
                && match target {
                    Target::Keys(keys) => {
                        keys.len() <= PAGE_ROWS
                            && keys.iter().all(fits)
                            && keys.is_sorted_by(|one, next| one < next)
                    }
                    Target::Span { .. } => true,
                }
        }
        Ask::Fetch { items, .. } => {
            items.len() <= PAGE_ROWS && items.iter().all(|(key, _)| fits(key))
        }
        Ask::Offer { intent, .. } => intent.is_well_formed() && intent.version.epoch <= epoch,
        Ask::Check(guards) => guards.keys.keys().all(fits),
        Ask::Inquire { version, .. }
        | Ask::Accept { version, .. }
        | Ask::Decide { version, .. } => version.epoch <= epoch,
        Ask::Accuse { key, .. } => key.iter().all(fits),
        Ask::Recall(versions) => versions.len() <= PAGE_ROWS,
        Ask::Clock | Ask::Status | Ask::Journal { .. } | Ask::Summarize { .. } | Ask::Upkeep(_) => {
            true
        }
    }
}
