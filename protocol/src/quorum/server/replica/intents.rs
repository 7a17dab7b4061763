//! The undecided intents that a replica holds. All are in memory, and each is on disk too.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;
use std::ops::Bound;
use std::sync::Arc;
use std::time::Duration;

use quorate_engine::Result;

use super::parts::Parts;
use crate::ids::KeyspaceId;
use crate::quorum::intent::Intent;
use crate::quorum::message::Undecided;
use crate::quorum::part::Part;
use crate::quorum::server::scope::Scope;
use crate::quorum::server::tables::{INTENTS, StoredIntent, StoredPart, prefix};
use crate::quorum::version::Version;
use crate::runtime::{Clock, Span, Storage};

#[derive(Default)]
pub(crate) struct Intents {
    held: BTreeMap<Version, HeldIntent>,
    /// How many records were loaded or written, less those removed.
    on_disk: usize,
    /// The size of the parts taken less those given up since the replica was opened.
    net_part_bytes: i64,
}

pub(crate) struct HeldIntent {
    stored: StoredIntent,
    /// The uptime at which its last part came.
    since: Duration,
}

impl HeldIntent {
    pub(crate) fn intent(&self) -> &Arc<Intent> {
        &self.stored.intent
    }

    pub(crate) fn part(&self, key: &[u8]) -> Option<&StoredPart> {
        self.stored
            .parts
            .get(self.intent().position(key)?)?
            .as_ref()
    }

    pub(crate) fn describe(&self, clock: Clock) -> Undecided {
        Undecided {
            version: self.intent().version,
            age_ms: clock.uptime.saturating_sub(self.since).as_millis() as u64,
            value_bytes: self.intent().value_bytes(),
        }
    }

    fn has_all_parts(&self) -> bool {
        let mut changes = self.intent().changes.iter().zip(&self.stored.parts);
        changes.all(|(change, part)| change.content.is_some() == part.is_some())
    }
}

impl Intents {
    pub(super) fn open(storage: &Storage, keyspace: KeyspaceId, since: Duration) -> Result<Self> {
        let mut held = BTreeMap::new();
        for record in storage.range_under(INTENTS, &prefix(keyspace), &Span::ALL) {
            let stored: StoredIntent = Storage::decode(&record?.1)?;
            held.insert(stored.intent.version, HeldIntent { stored, since });
        }
        Ok(Self {
            on_disk: held.len(),
            held,
            net_part_bytes: 0,
        })
    }

    pub(super) fn net_part_bytes(&self) -> i64 {
        self.net_part_bytes
    }

    pub(super) fn counts_add_up(&self) -> bool {
        self.on_disk == self.held.len()
    }

    pub(crate) fn len(&self) -> usize {
        self.held.len()
    }

    pub(crate) fn get(&self, version: Version) -> Option<&HeldIntent> {
        self.held.get(&version)
    }

    /// From the lowest version up.
    pub(crate) fn iter(&self) -> impl Iterator<Item = &HeldIntent> {
        self.held.values()
    }

    /// From the lowest version up.
    pub(crate) fn undecided(&self, clock: Clock) -> impl Iterator<Item = Undecided> {
        self.iter().map(move |held| held.describe(clock))
    }

    /// The lowest intent that passes `test`.
    pub(crate) fn find(&self, test: impl Fn(&Intent) -> bool) -> Option<&HeldIntent> {
        self.iter().find(|held| test(held.intent()))
    }

    /// The highest intent above `version` that changes `key`.
    pub(crate) fn highest_above(&self, version: Version, key: &[u8]) -> Option<&HeldIntent> {
        let higher = self
            .held
            .range((Bound::Excluded(version), Bound::Unbounded));
        let mut higher = higher.map(|(_, held)| held);
        higher.rfind(|held| held.intent().position(key).is_some())
    }

    /// Stores what is new of an intent. Returns whether all its parts are here now.
    pub(crate) fn hold(
        &mut self,
        scope: &mut Scope,
        parts: &mut Parts,
        intent: Arc<Intent>,
        arriving: Vec<(u32, Part)>,
    ) -> bool {
        let (version, now) = (intent.version, scope.clock.uptime);
        let entry = self.held.entry(version);
        let is_new = matches!(entry, Entry::Vacant(_));
        let held = entry.or_insert_with(|| {
            let parts = vec![None; intent.changes.len()];
            let stored = StoredIntent { intent, parts };
            HeldIntent { stored, since: now }
        });
        let mut has_new_parts = false;
        for (position, part) in arriving {
            if let Some(place @ None) = held.stored.parts.get_mut(position as usize) {
                self.net_part_bytes += place.insert(parts.store(scope, part)).size_bytes() as i64;
                (has_new_parts, held.since) = (true, now);
            }
        }
        if is_new || has_new_parts {
            scope.save(INTENTS, &version.to_bytes(), &held.stored);
            self.on_disk += usize::from(is_new);
        }
        held.has_all_parts()
    }

    /// Removes an intent, if it is held. The caller now owns its parts, by position.
    pub(crate) fn take(&mut self, scope: &mut Scope, version: Version) -> Vec<Option<StoredPart>> {
        let Some(HeldIntent { stored, .. }) = self.held.remove(&version) else {
            return Vec::new();
        };
        scope.remove(INTENTS, &version.to_bytes());
        self.on_disk -= 1;
        let sizes = stored.parts.iter().flatten().map(StoredPart::size_bytes);
        self.net_part_bytes -= sizes.sum::<usize>() as i64;
        stored.parts
    }

    /// Removes an intent, if it is held, and releases its parts.
    pub(crate) fn discard(&mut self, scope: &mut Scope, parts: &mut Parts, version: Version) {
        for part in self.take(scope, version) {
            parts.release(scope, part);
        }
    }

    pub(super) fn discard_below(&mut self, scope: &mut Scope, parts: &mut Parts, end: Version) {
        while let Some((&version, _)) = self.held.range(..end).next() {
            self.discard(scope, parts, version);
        }
    }
}
