//! Which requests a node takes, and from whom.

use bytes::Bytes;

use crate::catalog::KeyspaceEntry;
use crate::identity::Right;
use crate::ids::Epoch;
use crate::quorum::message::{
    Accept, Accuse, Decide, Fetch, GetCommits, Inquire, PAGE_ROWS, Prepare, QuorumRequest, Read,
    Target, Validate,
};
use crate::quorum::signing::is_byzantine;
use crate::runtime::{Call, MAX_KEY_BYTES, Refusal, Step};

/// Where nothing is signed, a reader could forge a write by "finishing" it, so only writers and the
/// keyspace's nodes may resolve intents. Where nodes may be Byzantine, readers may and nodes may not.
pub(super) fn authorize(
    step: &Step,
    call: &Call,
    entry: &KeyspaceEntry,
    request: &QuorumRequest,
) -> Result<(), Refusal> {
    let may = |right| call.caller.principal.may(right, &entry.name);
    let is_peer = call.node.is_some_and(|node| entry.involves(node));
    let reads = is_peer || may(Right::Read);
    let resolves = may(Right::Write)
        || if is_byzantine(entry) {
            may(Right::Read)
        } else {
            is_peer
        };
    let (allowed, right) = match request {
        QuorumRequest::GetClock(_) | QuorumRequest::Accuse(_) => {
            (reads || may(Right::Write), Right::Write)
        }
        QuorumRequest::Read(_)
        | QuorumRequest::Fetch(_)
        | QuorumRequest::Validate(_)
        | QuorumRequest::Summarize(_)
        | QuorumRequest::GetStatus(_) => (reads, Right::Read),
        QuorumRequest::Prepare(Prepare {
            by_writer: true, ..
        }) => (may(Right::Write), Right::Write),
        QuorumRequest::Inquire(Inquire {
            show_intent: true, ..
        }) if !reads => (false, Right::Read),
        QuorumRequest::Inquire(Inquire { ballot: None, .. }) => (resolves || is_peer, Right::Write),
        QuorumRequest::Decide(_) => (resolves || call.node == Some(step.id), Right::Write),
        QuorumRequest::Prepare(_) | QuorumRequest::Inquire(_) | QuorumRequest::Accept(_) => {
            (resolves, Right::Write)
        }
        QuorumRequest::ListJournal(_) | QuorumRequest::GetCommits(_) => (is_peer, Right::Store),
        QuorumRequest::Local(_) => (call.node == Some(step.id), Right::Store),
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
pub(super) fn is_well_formed(request: &QuorumRequest, epoch: Epoch) -> bool {
    let fits = |key: &Bytes| key.len() <= MAX_KEY_BYTES;
    match request {
        QuorumRequest::Read(Read { target, about, .. }) => {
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
        QuorumRequest::Fetch(Fetch { items, .. }) => {
            items.len() <= PAGE_ROWS && items.iter().all(|(key, _)| fits(key))
        }
        QuorumRequest::Prepare(Prepare { intent, .. }) => {
            intent.is_well_formed() && intent.version.epoch <= epoch
        }
        QuorumRequest::Validate(Validate(read_set)) => read_set.keys.keys().all(fits),
        QuorumRequest::Inquire(Inquire { version, .. })
        | QuorumRequest::Accept(Accept { version, .. })
        | QuorumRequest::Decide(Decide { version, .. }) => version.epoch <= epoch,
        QuorumRequest::Accuse(Accuse { key, .. }) => key.iter().all(fits),
        QuorumRequest::GetCommits(GetCommits(versions)) => versions.len() <= PAGE_ROWS,
        QuorumRequest::GetClock(_)
        | QuorumRequest::GetStatus(_)
        | QuorumRequest::ListJournal(_)
        | QuorumRequest::Summarize(_)
        | QuorumRequest::Local(_) => true,
    }
}
