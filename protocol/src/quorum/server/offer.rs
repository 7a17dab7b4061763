//! Taking an intent. From then until its outcome is known, it keeps out all that conflict with it.

use std::sync::Arc;

use quorate_engine::Result;

use super::replica::{Pending, Replica};
use super::tables::{Fate, Holding, INTENTS, ROWS, Representative, walk};
use crate::quorum::intent::{Guards, Intent, Seen};
use crate::quorum::marks::Marks;
use crate::quorum::message::{Receipt, Undecided, Verdict};
use crate::quorum::outcome::Commit;
use crate::quorum::part::{Part, Shape};
use crate::quorum::version::{Kind, Version};
use crate::runtime::{Refusal, Storage};

const MAX_INTENTS: usize = 8192;

impl Replica<'_> {
    pub fn offer(
        &mut self,
        intent: Arc<Intent>,
        parts: Vec<(u32, Part)>,
        by_owner: bool,
    ) -> Result<Receipt, Refusal> {
        let stamp = self.notary.stamp(&intent);
        if !self.notary.check_stamp(&stamp) || !self.is_acceptable(&intent, &parts, by_owner) {
            return Err(Refusal::Invalid(
                "the write is malformed, or wrongly signed".into(),
            ));
        }
        if by_owner && self.space.intents.len() >= MAX_INTENTS {
            return Err(Refusal::Overloaded);
        }
        let verdict = match self.judge(&intent, by_owner)? {
            Verdict::Held { .. } if !self.hold(&intent, parts) => Verdict::Partial,
            verdict => verdict,
        };
        if stamp.version > self.space.ledger.clock.version {
            self.ledger().clock = stamp;
        }
        Ok(Receipt {
            verdict,
            clock: self.space.ledger.clock.clone(),
            needs_a_client: self.needs_a_client(),
        })
    }

    fn is_acceptable(&self, intent: &Intent, parts: &[(u32, Part)], by_owner: bool) -> bool {
        let fits = |(position, part): &(u32, Part)| {
            let change = intent.changes.get(*position as usize);
            change
                .and_then(|change| change.content)
                .is_some_and(|content| {
                    part.is_sound(self.entry.policy.layout(), &content)
                        && (part.shape == Shape::Whole
                            || by_owner && part.shape.serves(self.slot()))
                })
        };
        let mut contents = intent.changes.iter().filter_map(|change| change.content);
        let is_current = intent.version.epoch == self.entry.changed;
        parts.iter().all(fits)
            && (by_owner || intent.version.kind == Kind::Put)
            && contents.all(|content| {
                content.digest.is_some() == self.notary.is_needed()
                    && (!is_current || self.entry.keys.accepts(content.key_epoch))
            })
    }

    fn judge(&mut self, intent: &Intent, by_owner: bool) -> Result<Verdict> {
        let (version, marks) = (intent.version, self.marks());
        let is_held = self.space.intents.contains_key(&version);
        let is_late = match self.fate(version)? {
            Some(Fate::Decided(decision) | Fate::Applied(Commit { decision, .. })) => {
                return Ok(Verdict::Decided(decision));
            }
            // Whoever holds a promise has counted this node as one that does not have the intent.
            Some(Fate::Open { .. }) if by_owner => true,
            _ if by_owner => version < marks.sealed,
            _ => version < marks.closed,
        };
        // A put that someone else has brought here must not count for its writer either.
        if is_late && (!is_held || by_owner && version.kind == Kind::Put) {
            return Ok(Verdict::Late);
        }
        if !is_held {
            if !self.guards_hold(&intent.guards, false)? {
                return Ok(Verdict::Changed);
            }
            if let Some(other) = self.first_intent(|other| other.conflicts_with(intent)) {
                return Ok(Verdict::Blocked(other));
            }
        }
        let verdict = self.rank(intent)?;
        let is_hopeless = version.kind == Kind::Transaction && verdict != Verdict::CLEAR;
        Ok(if is_hopeless { Verdict::Late } else { verdict })
    }

    /// Finds the changes whose keys have a higher version here, committed or not.
    fn rank(&mut self, intent: &Intent) -> Result<Verdict> {
        let (mut outranked, mut by) = (Vec::new(), None);
        let rows_may_be_higher = self.space.ledger.highest_row > intent.version;
        for (position, change) in (0..).zip(&intent.changes) {
            let row = if rows_may_be_higher {
                self.representative(&change.key)?
            } else {
                None
            };
            if row.is_some_and(|own| own.row.version > intent.version) {
                outranked.push(position);
                continue;
            }
            let higher = self.space.intents.range(intent.version..).rev();
            let mut higher = higher.filter(|(version, _)| **version != intent.version);
            if let Some((_, other)) =
                higher.find(|(_, other)| other.holding.intent.position(&change.key).is_some())
            {
                outranked.push(position);
                by.get_or_insert_with(|| other.describe(self.clock));
            }
        }
        Ok(Verdict::Held { outranked, by })
    }

    /// Stores what is new of an intent. Returns whether all its parts are here now.
    fn hold(&mut self, intent: &Arc<Intent>, parts: Vec<(u32, Part)>) -> bool {
        let version = intent.version;
        let known = self.space.intents.remove(&version);
        let mut is_new = known.is_none();
        let mut pending = known.unwrap_or_else(|| Pending {
            holding: Holding {
                intent: Arc::clone(intent),
                parts: vec![None; intent.changes.len()],
            },
            since: self.clock.uptime,
        });
        for (position, part) in parts {
            if let Some(place @ None) = pending.holding.parts.get_mut(position as usize) {
                *place = Some(self.store(part));
                (is_new, pending.since) = (true, self.clock.uptime);
            }
        }
        let holding = &pending.holding;
        if is_new {
            self.storage
                .save(INTENTS, &self.place(&[&version.to_bytes()]), holding);
        }
        let mut changes = holding.intent.changes.iter().zip(&holding.parts);
        let is_complete = changes.all(|(change, part)| change.content.is_some() == part.is_some());
        self.space.intents.insert(version, pending);
        is_complete
    }

    /// Validates a transaction that only read, and so takes no locks.
    pub fn check(&mut self, guards: &Guards) -> Result<(Verdict, Version)> {
        let verdict = if self.guards_hold(guards, true)? {
            let other = self.first_intent(|other| guards.are_threatened_by(other));
            other.map_or(Verdict::CLEAR, Verdict::Blocked)
        } else {
            Verdict::Changed
        };
        Ok((verdict, self.marks().floor))
    }

    /// Under locks it is enough that an absent key is absent again. Without them (`strictly`), it
    /// must have been absent throughout.
    fn guards_hold(&mut self, guards: &Guards, strictly: bool) -> Result<bool> {
        let Marks { synced, floor, .. } = self.marks();
        let holds = |seen: Seen, now: Option<Representative>| match now.map(|now| now.row.seen()) {
            Some(now) if now.version <= seen.version => true,
            Some(now) => !seen.live && !now.live && (!strictly || now.version < floor),
            None => !seen.live || synced <= seen.version,
        };
        for (key, &seen) in &guards.keys {
            if !holds(seen, self.representative(key)?) {
                return Ok(false);
            }
        }
        for span in &guards.spans {
            for row in walk(self.storage, ROWS, self.entry.id, span) {
                let (key, record) = row?;
                if !guards.keys.contains_key(&key)
                    && !holds(Seen::default(), Some(Storage::decode(&record)?))
                {
                    return Ok(false);
                }
            }
        }
        Ok(true)
    }

    fn first_intent(&self, test: impl Fn(&Intent) -> bool) -> Option<Undecided> {
        let mut intents = self.space.intents.values();
        let found = intents.find(|pending| test(&pending.holding.intent));
        found.map(|pending| pending.describe(self.clock))
    }

    /// Where nodes may be faulty they cannot decide outcomes, so they ask passing clients to.
    pub fn needs_a_client(&self) -> bool {
        let mut intents = self.space.intents.values();
        self.notary.is_needed()
            && intents.any(|pending| pending.describe(self.clock).is_abandoned())
    }
}
