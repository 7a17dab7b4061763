//! A replica as the Paxos acceptor for each intent's outcome, and what it does once that is known.

use quorate_engine::Result;

use super::replica::Replica;
use super::scope::Scope;
use super::tables::TransactionRecord;
use crate::quorum::message::{Accept, AcceptorState, Decide, Discard, Inquire, Learn};
use crate::quorum::outcome::{Commit, Proposal};
use crate::quorum::signing::stamp_of;
use crate::quorum::version::Ballot;
use crate::runtime::Refusal;

pub(super) fn inquire(
    replica: &mut Replica,
    scope: &mut Scope,
    request: Inquire,
) -> Result<AcceptorState> {
    promise_and_accept(replica, scope, &request, None)
}

pub(super) fn accept(
    replica: &mut Replica,
    scope: &mut Scope,
    Accept { version, proposal }: Accept,
) -> Result<AcceptorState, Refusal> {
    if !scope.verifier.check_proposal(version, &proposal) {
        return Err(wrongly_signed());
    }
    let promise = Inquire {
        version,
        ballot: Some(proposal.ballot),
        show_intent: false,
    };
    Ok(promise_and_accept(
        replica,
        scope,
        &promise,
        Some(proposal),
    )?)
}

/// Promises the request's ballot and accepts `proposal`, unless a higher ballot has been promised.
fn promise_and_accept(
    replica: &mut Replica,
    scope: &mut Scope,
    request: &Inquire,
    proposal: Option<Proposal>,
) -> Result<AcceptorState> {
    let (version, watermarks) = (request.version, replica.bounds.watermarks(scope));
    let (mut promised, mut accepted) = match replica.records.get(scope, version)? {
        Some(
            TransactionRecord::Decided(decision)
            | TransactionRecord::Applied(Commit { decision, .. }),
        ) => return Ok(AcceptorState::Decided(decision)),
        _ if version < watermarks.horizon => return Ok(AcceptorState::Forgotten),
        Some(TransactionRecord::Open { promised, accepted }) => (promised, accepted),
        None => (Ballot::WRITER, None),
    };
    if let Some(ballot) = request.ballot.filter(|&ballot| ballot >= promised) {
        (promised, accepted) = (ballot, proposal.or(accepted));
        let accepted = accepted.clone();
        let record = TransactionRecord::Open { promised, accepted };
        replica.records.save(scope, version, &record);
    }
    let intent = replica.intents.get(version).map(|held| held.intent());
    Ok(AcceptorState::Open {
        promised,
        accepted,
        holds: intent.is_some(),
        intent: intent.filter(|_| request.show_intent).cloned(),
        learned: version < watermarks.learned,
    })
}

/// Its writes are lazy: if a crash undoes them, the intent is back, and is resolved the same way.
pub(super) fn decide(
    replica: &mut Replica,
    scope: &mut Scope,
    Decide { version, decision }: Decide,
) -> Result<(), Refusal> {
    replica.note_lazy_decision();
    if !scope.verifier.check_decision(version, &decision) {
        return Err(wrongly_signed());
    }
    let held = replica.intents.get(version);
    let Some(held) = held.filter(|_| decision.outcome.is_commit()) else {
        let is_known = version < replica.bounds.watermarks(scope).horizon
            || (replica.records.get(scope, version)?).is_some_and(|old| old.decision().is_some());
        if !is_known {
            let record = TransactionRecord::Decided(decision);
            replica.records.save(scope, version, &record);
        }
        replica.intents.discard(scope, &mut replica.parts, version);
        return Ok(());
    };
    let commit = Commit {
        stamp: stamp_of(scope.entry, held.intent()),
        decision,
        changes: held.intent().changes.clone(),
    };
    // Until the later write is here, the intent is this node's only trace of either.
    for key in commit.superseded_keys() {
        if (replica.rows.get(scope, key)?).is_none_or(|own| own.row.version < version) {
            return Err(Refusal::NotReady(
                "has yet to learn of a later write".into(),
            ));
        }
    }
    apply(replica, scope, commit)
}

/// The background task has already fetched the rows that superseded any of these commits' changes.
pub(super) fn learn(
    replica: &mut Replica,
    scope: &mut Scope,
    Learn(commits): Learn,
) -> Result<(), Refusal> {
    let synced = replica.bounds.watermarks(scope).synced;
    for commit in commits {
        if commit.stamp.version >= synced {
            apply(replica, scope, commit)?;
        }
    }
    Ok(())
}

pub(super) fn discard(
    replica: &mut Replica,
    scope: &mut Scope,
    Discard(version): Discard,
) -> Result<()> {
    replica.intents.discard(scope, &mut replica.parts, version);
    Ok(())
}

/// Turns a commit into rows, which get the intent's parts if this node holds it.
fn apply(replica: &mut Replica, scope: &mut Scope, commit: Commit) -> Result<(), Refusal> {
    let new_rows = scope.verifier.rows_of(&commit).ok_or_else(wrongly_signed)?;
    let Replica { rows, parts, .. } = replica;
    // All reads come first, so that a damaged row refuses the request with nothing changed.
    let keys = commit.changes.iter().map(|change| &change.key);
    let old_rows = keys.clone().map(|key| rows.get(scope, key));
    let old_rows: Vec<_> = old_rows.collect::<Result<_>>()?;
    let version = commit.stamp.version;
    let mut held_parts = replica.intents.take(scope, version).into_iter();
    for (position, ((key, old), row)) in keys.zip(old_rows).zip(new_rows).enumerate() {
        let part = held_parts.next().flatten();
        if commit.decision.outcome.applies(position) {
            rows.install(scope, parts, key, old, (row, part));
        } else {
            parts.release(scope, part);
        }
    }
    // Some are left only if a writer made two intents of one version.
    held_parts.for_each(|part| parts.release(scope, part));
    let record = TransactionRecord::Applied(commit);
    replica.records.save(scope, version, &record);
    Ok(())
}

fn wrongly_signed() -> Refusal {
    Refusal::Invalid("the outcome is wrongly signed".into())
}
