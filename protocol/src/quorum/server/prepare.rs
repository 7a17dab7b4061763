//! Taking an intent, and validating a read set.
//!
//! From the time a replica takes an intent until its outcome is known, the intent keeps out all
//! that conflict with it.

use quorate_engine::Result;

use super::replica::Replica;
use super::scope::Scope;
use super::tables::{ROWS, Representative};
use crate::quorum::intent::{Intent, ReadSet, Seen};
use crate::quorum::message::{Prepare, PrepareReply, Validate, ValidateReply, Verdict};
use crate::quorum::part::{Part, Shape};
use crate::quorum::signing::stamp_of;
use crate::quorum::version::Kind;
use crate::quorum::watermarks::Watermarks;
use crate::runtime::{Refusal, Storage};

const MAX_INTENTS: usize = 8192;

/// What a read set must show of a key that was read as absent.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Absence {
    /// Enough for a transaction that takes locks.
    Now,
    /// A transaction that only read takes none, so it needs this.
    Throughout,
}

pub(super) fn prepare(
    replica: &mut Replica,
    scope: &mut Scope,
    request: Prepare,
) -> Result<PrepareReply, Refusal> {
    let stamp = stamp_of(scope.entry, &request.intent);
    if !scope.verifier.check_stamp(&stamp) || !is_acceptable(scope, &request) {
        return Err(Refusal::Invalid(
            "the write is malformed, or wrongly signed".into(),
        ));
    }
    let Prepare {
        intent,
        parts,
        by_writer,
    } = request;
    if by_writer && replica.intents.len() >= MAX_INTENTS {
        return Err(Refusal::Overloaded);
    }
    let mut verdict = verdict_on(replica, scope, &intent, by_writer)?;
    if matches!(verdict, Verdict::Held { .. })
        && !(replica.intents).hold(scope, &mut replica.parts, intent, parts)
    {
        verdict = Verdict::Partial;
    }
    replica.bounds.observe(scope, stamp);
    Ok(PrepareReply {
        verdict,
        clock: replica.bounds.clock(),
        needs_a_client: replica.needs_a_client(scope),
    })
}

pub(super) fn validate(
    replica: &mut Replica,
    scope: &mut Scope,
    Validate(read_set): Validate,
) -> Result<ValidateReply> {
    let verdict = if is_current(replica, scope, &read_set, Absence::Throughout)? {
        match replica
            .intents
            .find(|other| read_set.is_threatened_by(other))
        {
            Some(other) => Verdict::Blocked(other.describe(scope.clock)),
            None => Verdict::CLEAR,
        }
    } else {
        Verdict::Changed
    };
    let floor = replica.bounds.watermarks(scope).floor;
    Ok(ValidateReply { verdict, floor })
}

/// Whether the parts fit the changes, and the intent fits the keyspace's policy and keys.
fn is_acceptable(scope: &Scope, request: &Prepare) -> bool {
    let (entry, intent, by_writer) = (scope.entry, &request.intent, request.by_writer);
    let fits = |(position, part): &(u32, Part)| {
        let change = intent.changes.get(*position as usize);
        let content = change.and_then(|change| change.content);
        content.is_some_and(|content| part.is_sound(entry.policy.layout(), &content))
            && (part.shape == Shape::Whole || by_writer && part.shape.serves(scope.piece_slot()))
    };
    let mut contents = intent.changes.iter().filter_map(|change| change.content);
    let is_of_this_epoch = intent.version.epoch == entry.changed;
    request.parts.iter().all(fits)
        && (by_writer || intent.version.kind == Kind::Put)
        && contents.all(|content| {
            content.digest.is_some() == scope.is_byzantine()
                && (!is_of_this_epoch || entry.keys.accepts(content.key_epoch))
        })
}

/// `Held` means that the caller must now hold the intent.
fn verdict_on(
    replica: &mut Replica,
    scope: &Scope,
    intent: &Intent,
    by_writer: bool,
) -> Result<Verdict> {
    let (version, watermarks) = (intent.version, replica.bounds.watermarks(scope));
    let record = replica.records.get(scope, version)?;
    if let Some(decision) = record.as_ref().and_then(|record| record.decision()) {
        return Ok(Verdict::Decided(decision.clone()));
    }
    let is_late = if by_writer {
        // A resolver that got a promise has counted this node as one that lacks the intent.
        record.is_some() || version < watermarks.fenced
    } else {
        version < watermarks.closed
    };
    let is_held = replica.intents.get(version).is_some();
    // A put that a resolver has brought here must not count for its writer either.
    if is_late && (!is_held || by_writer && version.kind == Kind::Put) {
        return Ok(Verdict::Late);
    }
    if !is_held {
        if !is_current(replica, scope, &intent.read_set, Absence::Now)? {
            return Ok(Verdict::Changed);
        }
        if let Some(other) = replica.intents.find(|other| other.conflicts_with(intent)) {
            return Ok(Verdict::Blocked(other.describe(scope.clock)));
        }
    }
    let verdict = rank(replica, scope, intent)?;
    let is_hopeless = version.kind == Kind::Transaction && verdict != Verdict::CLEAR;
    Ok(if is_hopeless { Verdict::Late } else { verdict })
}

/// Finds the changes whose keys have a higher version here, committed or not.
fn rank(replica: &mut Replica, scope: &Scope, intent: &Intent) -> Result<Verdict> {
    let (mut outranked, mut by) = (Vec::new(), None);
    for (position, change) in (0..).zip(&intent.changes) {
        if replica.rows.is_above(scope, &change.key, intent.version)? {
            outranked.push(position);
        } else if let Some(other) = replica.intents.highest_above(intent.version, &change.key) {
            outranked.push(position);
            by.get_or_insert_with(|| other.describe(scope.clock));
        }
    }
    Ok(Verdict::Held { outranked, by })
}

/// Whether no row here has replaced anything in the read set.
fn is_current(
    replica: &mut Replica,
    scope: &Scope,
    read_set: &ReadSet,
    absence: Absence,
) -> Result<bool> {
    let Watermarks { synced, floor, .. } = replica.bounds.watermarks(scope);
    let stands = |seen: Seen, now: Option<Representative>| match now.map(|now| now.row.seen()) {
        Some(now) if now.version <= seen.version => true,
        Some(now) => !seen.live && !now.live && (absence == Absence::Now || now.version < floor),
        // Below `synced`, a value that is not here was deleted and garbage-collected.
        None => !seen.live || synced <= seen.version,
    };
    for (key, &seen) in &read_set.keys {
        if !stands(seen, replica.rows.get(scope, key)?) {
            return Ok(false);
        }
    }
    for span in &read_set.spans {
        for row in scope.range(ROWS, span) {
            let (key, record) = row?;
            if !read_set.keys.contains_key(&key)
                && !stands(Seen::default(), Some(Storage::decode(&record)?))
            {
                return Ok(false);
            }
        }
    }
    Ok(true)
}
