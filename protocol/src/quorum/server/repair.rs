//! Finding rows that are damaged or lack their part, and storing what the background task brings
//! for them.

use bytes::Bytes;
use quorate_engine::Result;

use super::replica::{Purpose, Replica};
use super::scope::Scope;
use super::tables::{Representative, unless_damaged};
use crate::policy::Spread;
use crate::quorum::message::{
    Accuse, CheckRows, Latest, ListMissingParts, RepairParts, RepairRows, Target,
};
use crate::quorum::outcome::Row;
use crate::quorum::part::Part;
use crate::quorum::version::Version;
use crate::runtime::Refusal;

/// What a replica has at a key, once its signatures are checked.
enum Checked {
    Sound(Option<Representative>),
    /// The row cannot be read, or no client signed it.
    Damaged,
}

fn check_row(replica: &mut Replica, scope: &Scope, key: &Bytes) -> Result<Checked> {
    Ok(match unless_damaged(replica.rows.get(scope, key))? {
        Some(Some(own)) if !scope.verifier.check_row(key, &own.row) => Checked::Damaged,
        Some(own) => Checked::Sound(own),
        None => Checked::Damaged,
    })
}

/// Records the accusation for `status`. If it is against this node, the key is checked.
pub(super) fn accuse(replica: &mut Replica, scope: &mut Scope, accuser: &str, request: Accuse) {
    let Accuse { node, fault, key } = request;
    if !scope.entry.involves(node) {
        return;
    }
    replica.health.accuse(scope, accuser, node, fault);
    if let Some(key) = key.filter(|_| node == scope.node) {
        replica.rows.damage.suspect(&key);
    }
}

/// Lists as missing each part that is damaged, or is not this node's piece.
pub(super) fn check_rows(
    replica: &mut Replica,
    scope: &mut Scope,
    CheckRows(target): CheckRows,
) -> Result<Option<Bytes>> {
    let (mut found, mut through) = (Vec::new(), None);
    match target {
        Target::Span { span, limit } => {
            let page = replica.rows.page(scope, &span, limit, Purpose::Scrub)?;
            (found, through) = (page.rows, page.through);
        }
        Target::Keys(keys) => {
            for key in keys {
                if let Checked::Sound(Some(own)) = check_row(replica, scope, &key)? {
                    found.push((key, own));
                }
            }
        }
    }
    let Replica { rows, parts, .. } = replica;
    for (key, own) in found {
        if !scope.verifier.check_row(&key, &own.row) {
            rows.damage.suspect(&key);
        }
        let (Some(content), Some(stored)) = (own.row.content, &own.part) else {
            continue;
        };
        let part = scope.load_part(stored)?;
        if part.is_some_and(|part| part.is_sound(scope.entry.policy.layout(), &content)) {
            rows.reindex_if_stale(scope, &key, own);
        } else {
            rows.damage.count_record();
            let without_part = (own.row.clone(), None);
            rows.replace(scope, parts, &key, Some(own), Some(without_part));
        }
    }
    Ok(through)
}

pub(super) fn repair_rows(
    replica: &mut Replica,
    scope: &mut Scope,
    request: RepairRows,
) -> Result<(), Refusal> {
    let watermarks = replica.bounds.watermarks(scope);
    if request.floor != watermarks.floor {
        return Err(Refusal::NotReady("has raised its floor".into()));
    }
    for (key, latest) in request.rows {
        let own = check_row(replica, scope, &key)?;
        let Replica { rows, parts, .. } = replica;
        match (own, latest) {
            (Checked::Damaged, latest) => {
                rows.damage.count_record();
                let old = rows.get_intact(scope, &key)?;
                let new = latest.row().map(|row| (row.clone(), None));
                rows.replace(scope, parts, &key, old, new);
            }
            (Checked::Sound(old), Latest::Row(row)) => {
                rows.install(scope, parts, &key, old, (row, None));
            }
            // Where nodes are trusted, this node's row below `synced` is right, and a peer that
            // lacks it has lost it.
            (Checked::Sound(Some(old)), Latest::GarbageCollected(version))
                if old.row.version <= version
                    && (scope.is_byzantine() || old.row.version >= watermarks.synced) =>
            {
                rows.replace(scope, parts, &key, Some(old), None);
            }
            _ => {}
        }
        rows.damage.clear_suspicion(&key);
    }
    Ok(())
}

pub(super) fn list_missing_parts(
    replica: &mut Replica,
    scope: &mut Scope,
    ListMissingParts { after }: ListMissingParts,
) -> Result<Vec<(Bytes, Row)>> {
    replica.rows.list_missing_parts(scope, after)
}

pub(super) fn repair_parts(
    replica: &mut Replica,
    scope: &mut Scope,
    RepairParts(values): RepairParts,
) -> Result<()> {
    let floor = replica.bounds.watermarks(scope).floor;
    let Replica { rows, parts, .. } = replica;
    for (key, version, value) in values {
        let own = rows.get_intact(scope, &key)?;
        let Some(own) = own.filter(|own| own.row.version == version) else {
            continue;
        };
        let part = match scope.piece_slot() {
            Some(slot) if !must_relay(scope, version, floor) => {
                Part::cut(&scope.entry.policy, slot, &value)
            }
            _ => Part::whole(value),
        };
        let new = (own.row.clone(), Some(parts.store(scope, part)));
        rows.replace(scope, parts, &key, Some(own), Some(new));
    }
    Ok(())
}

/// Whether some read quorum may have this node as its only source of the version, so that it must
/// keep the whole value.
fn must_relay(scope: &Scope, version: Version, floor: Version) -> bool {
    let entry = scope.entry;
    // A move ends only when every new node has its piece of all that came before.
    let arrives_with_move = entry.moving_to.as_ref().is_some_and(|to| {
        version < Version::first_of(to.since) && !entry.nodes.contains(&scope.node)
    });
    entry.policy.spread() == Spread::Relayed && version >= floor && !arrives_with_move
}
