//! One keyspace on one node, and the only code that changes its rows and parts.
//!
//! Each [`Stored`] part has one owner, an intent or a row, and is released exactly once. The
//! `SHORT` and `DUE` indexes, and the ledger's counts, follow from the rows' own flags.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use bytes::Bytes;
use quorate_engine::{ErrorKind, Result};

use super::tables::{
    BLOBS, Body, DUE, FATES, Fate, Holding, INTENTS, LEDGERS, Ledger, ROWS, Representative, SHORT,
    Stored, place,
};
use crate::catalog::KeyspaceEntry;
use crate::ids::NodeId;
use crate::quorum::marks::Marks;
use crate::quorum::message::{Progress, Undecided};
use crate::quorum::outcome::Row;
use crate::quorum::part::{Part, Shape, Slot};
use crate::quorum::proof::Notary;
use crate::quorum::version::Version;
use crate::runtime::{Clock, Storage};

/// A part up to this size is stored within its record, and so is written twice.
const INLINE_BYTES: usize = 512;
const MAX_SUSPECT_KEYS: usize = 256;

/// What a node keeps in memory for one keyspace.
#[derive(Default)]
pub struct Space {
    pub ledger: Ledger,
    /// Whether the ledger has changed in this group of steps.
    pub ledger_changed: bool,
    /// Whether a change that a status would reveal may not be durable yet.
    pub has_lazy_changes: bool,
    pub intents: BTreeMap<Version, Pending>,
    pub suspect_keys: BTreeSet<Bytes>,
    pub damage_found: u64,
    pub progress: Progress,
    /// `DUE` has nothing below this, nor `FATES` below that. They spare a walk over deleted keys.
    pub due_from: Version,
    pub fates_from: Version,
}

pub struct Pending {
    pub holding: Holding,
    /// The uptime at which its last part came.
    pub since: Duration,
}

pub struct Replica<'a> {
    pub id: NodeId,
    pub clock: Clock,
    pub entry: &'a KeyspaceEntry,
    pub notary: Notary<'a>,
    pub storage: &'a mut Storage,
    pub space: &'a mut Space,
}

impl Pending {
    pub fn describe(&self, clock: Clock) -> Undecided {
        Undecided {
            version: self.holding.intent.version,
            age_ms: clock.uptime.saturating_sub(self.since).as_millis() as u64,
            value_bytes: self.holding.intent.value_bytes(),
        }
    }
}

impl Space {
    /// Has the repair chore look at a key.
    pub fn suspect(&mut self, key: &[u8]) {
        if self.suspect_keys.len() < MAX_SUSPECT_KEYS {
            self.suspect_keys.insert(Bytes::copy_from_slice(key));
        }
    }
}

impl Replica<'_> {
    pub fn place(&self, parts: &[&[u8]]) -> Vec<u8> {
        place(self.entry.id, parts)
    }

    pub fn ledger(&mut self) -> &mut Ledger {
        self.space.ledger_changed = true;
        &mut self.space.ledger
    }

    /// Makes this group's replies wait until all changes so far are durable.
    pub fn sync(&mut self) {
        self.storage
            .save(LEDGERS, &self.place(&[]), &self.space.ledger);
        (self.space.ledger_changed, self.space.has_lazy_changes) = (false, false);
    }

    /// A change to the keyspace seals everything that was begun before it.
    pub fn marks(&self) -> Marks {
        let mut marks = self.space.ledger.marks;
        marks.sealed = marks.sealed.max(Version::first_of(self.entry.changed));
        marks
    }

    pub fn slot(&self) -> Option<Slot> {
        Slot::of(self.entry, self.id)
    }

    pub fn representative(&mut self, key: &[u8]) -> Result<Option<Representative>> {
        let loaded = self.storage.load(ROWS, &self.place(&[key]));
        loaded.inspect_err(|error| {
            if error.kind() == ErrorKind::Damaged {
                self.space.suspect(key);
            }
        })
    }

    pub fn fate(&self, version: Version) -> Result<Option<Fate>> {
        self.storage
            .load(FATES, &self.place(&[&version.to_bytes()]))
    }

    pub fn save_fate(&mut self, version: Version, fate: &Fate) {
        self.storage
            .save(FATES, &self.place(&[&version.to_bytes()]), fate);
    }

    pub fn store(&mut self, Part { shape, bytes }: Part) -> Stored {
        self.ledger().stored_bytes += bytes.len() as u64;
        if bytes.len() <= INLINE_BYTES {
            let body = Body::Inline(bytes);
            return Stored { shape, body };
        }
        self.ledger().blobs_written += 1;
        let number = self.space.ledger.blobs_written;
        let body = Body::Blob {
            number,
            len: bytes.len() as u32,
            checksum: crc32fast::hash(&bytes),
        };
        self.storage
            .put(BLOBS, &self.place(&[&number.to_be_bytes()]), bytes);
        Stored { shape, body }
    }

    pub fn release(&mut self, part: Option<Stored>) {
        let Some(part) = part else { return };
        let ledger = self.ledger();
        ledger.stored_bytes = ledger.stored_bytes.saturating_sub(part.size_bytes() as u64);
        if let Body::Blob { number, .. } = part.body {
            self.storage
                .remove(BLOBS, &self.place(&[&number.to_be_bytes()]));
        }
    }

    /// Takes an intent out of memory and storage. The caller now owns its parts.
    pub fn take_intent(&mut self, version: Version) -> Option<Holding> {
        let pending = self.space.intents.remove(&version)?;
        self.storage
            .remove(INTENTS, &self.place(&[&version.to_bytes()]));
        Some(pending.holding)
    }

    pub fn discard_intent(&mut self, version: Version) {
        let parts = self.take_intent(version).map(|holding| holding.parts);
        parts
            .into_iter()
            .flatten()
            .for_each(|part| self.release(part));
    }

    /// Records a committed row, unless `old`, which is what the key has now, is at least as good.
    pub fn install(
        &mut self,
        key: &[u8],
        old: Option<Representative>,
        row: Row,
        part: Option<Stored>,
    ) {
        let improves = old.as_ref().is_none_or(|old| {
            old.row.version < row.version
                || old.row.version == row.version && old.part.is_none() && part.is_some()
        });
        if improves {
            self.replace(key, old, Some((row, part)));
        } else {
            self.release(part);
        }
    }

    /// Puts `new` in the place of `old`, whose part is released.
    pub fn replace(
        &mut self,
        key: &[u8],
        old: Option<Representative>,
        new: Option<(Row, Option<Stored>)>,
    ) {
        if let Some(old) = old {
            self.index(key, &old, false);
            self.release(old.part);
        }
        let Some((row, part)) = new else {
            return self.storage.remove(ROWS, &self.place(&[key]));
        };
        let (short, due) = self.needs(&row, part.as_ref());
        let new = Representative {
            row,
            part,
            short,
            due,
        };
        self.index(key, &new, true);
        let ledger = self.ledger();
        ledger.highest_row = ledger.highest_row.max(new.row.version);
        self.storage.save(ROWS, &self.place(&[key]), &new);
    }

    /// Whether a row is short, and whether it is due, as the keyspace is now.
    pub fn needs(&self, row: &Row, part: Option<&Stored>) -> (bool, bool) {
        let shape = part.map(|part| &part.shape);
        let policies = self.entry.moving_to.iter().map(|to| to.policy);
        let is_coded = policies
            .chain([self.entry.policy])
            .any(|policy| policy.pieces_needed() > 1);
        (
            row.content.is_some() && !shape.is_some_and(|shape| shape.serves(self.slot())),
            row.content.is_none() || shape == Some(&Shape::Whole) && is_coded,
        )
    }

    fn index(&mut self, key: &[u8], representative: &Representative, add: bool) {
        let Representative {
            row, short, due, ..
        } = representative;
        for (table, listed) in [(SHORT, *short), (DUE, *due)] {
            if listed && add {
                self.storage.put(
                    table,
                    &self.place(&[&row.version.to_bytes(), key]),
                    Bytes::new(),
                );
            } else if listed {
                self.storage
                    .remove(table, &self.place(&[&row.version.to_bytes(), key]));
            }
        }
        if *due && add {
            self.space.due_from = self.space.due_from.min(row.version);
        }
        let change = if add { 1 } else { -1 };
        let ledger = self.ledger();
        ledger.short_rows = ledger
            .short_rows
            .saturating_add_signed(change * i64::from(*short));
        ledger.due_rows = ledger
            .due_rows
            .saturating_add_signed(change * i64::from(*due));
    }
}
