//! Showing what a replica has. Nothing here writes: damage is noted for the background task.

use bytes::Bytes;
use quorate_engine::Result;

use super::replica::{Purpose, Replica};
use super::scope::Scope;
use super::tables::StoredPart;
use crate::ids::Digest;
use crate::quorum::message::{
    Fetch, GetClock, GetCommits, Journal, ListJournal, PAGE_BYTES, PAGE_ROWS, Read, Summarize,
    Summary, Target, Undecided, View, Want,
};
use crate::quorum::outcome::Commit;
use crate::quorum::part::{Part, Shape};
use crate::quorum::signed::Stamp;
use crate::quorum::version::Kind;
use crate::runtime::MAX_VALUE_BYTES;

pub(super) fn clock(replica: &mut Replica, _: &mut Scope, _: GetClock) -> Result<Stamp> {
    Ok(replica.bounds.clock())
}

pub(super) fn read(replica: &mut Replica, scope: &mut Scope, request: Read) -> Result<View> {
    let (mut covered, mut found, mut truncated) = (request.target, Vec::new(), false);
    match &mut covered {
        Target::Keys(keys) => {
            found.reserve_exact(keys.len());
            for key in keys {
                found.extend(replica.rows.get(scope, key)?.map(|own| (key.clone(), own)));
            }
        }
        Target::Span { span, limit } => {
            let page = replica.rows.page(scope, span, *limit, Purpose::Read)?;
            if let Some(last) = page.through {
                (*span, truncated) = (span.through(last), true);
            }
            found = page.rows;
        }
    }
    let mut loader = PartLoader {
        want: request.want,
        room_bytes: PAGE_BYTES,
    };
    let mut rows = Vec::with_capacity(found.len());
    for (key, own) in found {
        let part = loader.load(replica, scope, &key, own.part)?;
        rows.push((key, own.row, part));
    }
    let intents = intents_on(replica, scope, &covered);
    let watermarks = replica.bounds.watermarks(scope);
    let mut uncommitted = Vec::new();
    let shown = intents.iter().map(|(intent, _)| intent.version);
    for version in shown.chain(request.about) {
        if version.kind == Kind::Transaction
            && version >= watermarks.horizon
            && !(replica.records.get(scope, version)?).is_some_and(|it| it.favours_commit())
        {
            uncommitted.push(version);
        }
    }
    Ok(View {
        rows,
        truncated,
        intents,
        uncommitted,
        synced: watermarks.synced,
        horizon: watermarks.horizon,
        needs_a_client: replica.needs_a_client(scope),
    })
}

/// The intents that would change `target`, and at which keys.
fn intents_on(replica: &Replica, scope: &Scope, target: &Target) -> Vec<(Undecided, Vec<Bytes>)> {
    let intents = replica.intents.iter().filter_map(|held| {
        let keys = held.intent().changes.iter().map(|change| &change.key);
        let keys: Vec<_> = keys.filter(|key| target.contains(key)).cloned().collect();
        (!keys.is_empty()).then(|| (held.describe(scope.clock), keys))
    });
    intents.collect()
}

pub(super) fn fetch(
    replica: &mut Replica,
    scope: &mut Scope,
    Fetch { items, want }: Fetch,
) -> Result<Vec<Option<Part>>> {
    let room_bytes = MAX_VALUE_BYTES + 2 * PAGE_BYTES;
    let mut loader = PartLoader { want, room_bytes };
    let mut parts = Vec::with_capacity(items.len());
    for (key, version) in items {
        let held = replica.intents.get(version);
        let mut stored = held.and_then(|held| held.part(&key)).cloned();
        if stored.is_none() {
            let own = replica.rows.get(scope, &key)?;
            let own = own.filter(|own| own.row.version == version);
            stored = own.and_then(|own| own.part);
        }
        parts.push(loader.load(replica, scope, &key, stored)?);
    }
    Ok(parts)
}

/// Two nodes whose summaries agree have the same keys, and the same versions below the cap.
pub(super) fn summarize(
    replica: &mut Replica,
    scope: &mut Scope,
    Summarize { span, cap }: Summarize,
) -> Result<Summary> {
    let page = (replica.rows).page(scope, &span, PAGE_ROWS, Purpose::Summary)?;
    let mut hasher = blake3::Hasher::new();
    for (key, own) in &page.rows {
        hasher.update(&own.row.version.min(cap).to_bytes());
        hasher.update(&(key.len() as u64).to_le_bytes()).update(key);
    }
    let changes = replica.intents.iter().flat_map(|it| &it.intent().changes);
    let contents = page.rows.iter().map(|(_, own)| own.row.content);
    let contents = contents.chain(changes.map(|change| change.content));
    Ok(Summary {
        digest: Digest(hasher.finalize().into()),
        oldest_key_epoch: contents.flatten().map(|content| content.key_epoch).min(),
        through: page.through,
    })
}

pub(super) fn journal(
    replica: &mut Replica,
    scope: &mut Scope,
    ListJournal { from, to }: ListJournal,
) -> Result<Journal> {
    if from < replica.bounds.watermarks(scope).horizon {
        return Ok(Journal {
            versions: None,
            truncated: false,
        });
    }
    replica.records.journal(scope, from, to)
}

pub(super) fn commits(
    replica: &mut Replica,
    scope: &mut Scope,
    GetCommits(versions): GetCommits,
) -> Result<Vec<Commit>> {
    replica.records.commits(scope, &versions)
}

/// Loads the parts for one reply, while there is room in it.
struct PartLoader {
    want: Want,
    room_bytes: usize,
}

impl PartLoader {
    fn load(
        &mut self,
        replica: &mut Replica,
        scope: &Scope,
        key: &[u8],
        stored: Option<StoredPart>,
    ) -> Result<Option<Part>> {
        let stored = stored.filter(|stored| stored.size_bytes() <= self.room_bytes);
        let Some(stored) = stored.filter(|_| self.want != Want::Versions) else {
            return Ok(None);
        };
        self.room_bytes -= stored.size_bytes();
        let Some(part) = scope.load_part(&stored)? else {
            replica.rows.damage.suspect(key);
            return Ok(None);
        };
        Ok(Some(match scope.piece_slot() {
            Some(slot) if self.want == Want::Piece && part.shape == Shape::Whole => {
                Part::cut(&scope.entry.policy, slot, &part.bytes)
            }
            _ => part,
        }))
    }
}
