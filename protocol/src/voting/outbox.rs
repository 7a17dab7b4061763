//! The entries that this node has been given and has not yet seen committed.
//!
//! They leave in order of arrival, into a batch of this node's or to the sequencer, and leave again
//! if that comes to nothing. An entry that commits twice has no second effect.

use std::collections::BTreeMap;
use std::time::Duration;

use quorate_engine::Result;

use super::batch::{Checked, Entry};
use super::ledger::{Ledger, rows};
use super::submission::Verdict;
use super::tables::OUTBOX;
use crate::ids::{Digest, Time};
use crate::runtime::{Step, Storage, Writes};

/// A batch takes no entry that would bring it past this size, unless it is the first.
const BATCH_BYTES: usize = 2 << 20;
const MAX_BYTES: usize = 512 << 20;
const MAX_ENTRIES: usize = 1 << 18;
/// An entry that is only in memory is dropped after this long. Whoever still wants it asks again.
const LIFETIME: Duration = Duration::from_secs(30);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Custody {
    /// Another member's, which will send it again.
    Forwarded,
    /// Its client will send it again.
    Volatile,
    Durable,
}

struct Item {
    id: Digest,
    entry: Entry,
    checked: Checked,
    custody: Custody,
    bytes: usize,
    arrived: Duration,
}

#[derive(Default)]
pub struct Outbox {
    items: BTreeMap<u64, Item>,
    numbers: BTreeMap<Digest, u64>,
    last_number: u64,
    /// The items up to this one are on their way.
    sent_through: u64,
    bytes: usize,
    tentative: Tentative,
}

/// What the items up to one number would write, if they came straight after one round.
#[derive(Default)]
struct Tentative {
    round: u64,
    through: u64,
    writes: Writes,
}

impl Outbox {
    pub fn open(step: &Step) -> Result<Self> {
        let mut outbox = Self::default();
        for row in step.storage.scan_prefix(OUTBOX, &[]) {
            let (number, entry): (u64, Entry) = Storage::decode(&row?.1)?;
            let checked = entry.check(&step.credential.root)?;
            outbox.last_number = number;
            outbox.index(entry, checked, Custody::Durable, step.clock.uptime);
        }
        Ok(outbox)
    }

    pub fn is_empty(&self) -> bool {
        self.items.is_empty()
    }

    pub fn len(&self) -> usize {
        self.items.len()
    }

    pub fn bytes(&self) -> usize {
        self.bytes
    }

    pub fn is_full(&self) -> bool {
        self.bytes >= MAX_BYTES || self.items.len() >= MAX_ENTRIES
    }

    /// When the entry that has waited longest came.
    pub fn oldest(&self) -> Option<Duration> {
        Some(self.items.first_key_value()?.1.arrived)
    }

    pub(super) fn entries(&self) -> impl Iterator<Item = &Checked> {
        self.items.values().map(|item| &item.checked)
    }

    pub(super) fn add(
        &mut self,
        step: &mut Step,
        entry: Entry,
        checked: Checked,
        custody: Custody,
    ) {
        let number = self.numbers.get(&checked.id()).copied();
        let number = number.unwrap_or_else(|| {
            self.last_number += 1;
            self.index(entry, checked, Custody::Forwarded, step.clock.uptime);
            self.last_number
        });
        if let Some(item) = self.items.get_mut(&number)
            && ![Custody::Durable, custody].contains(&item.custody)
            && custody != Custody::Forwarded
        {
            item.custody = custody;
            if custody == Custody::Durable {
                (step.storage).save(OUTBOX, &number.to_be_bytes(), &(number, &item.entry));
            }
        }
    }

    pub fn remove(&mut self, storage: &mut Storage, id: Digest) {
        if let Some(number) = self.numbers.remove(&id)
            && let Some(item) = self.items.remove(&number)
        {
            self.bytes -= item.bytes;
            self.tentative = Tentative::default();
            if item.custody == Custody::Durable {
                storage.remove(OUTBOX, &number.to_be_bytes());
            }
        }
    }

    /// Drops what rounds that this node did not run itself have dealt with.
    pub fn remove_moot(&mut self, storage: &mut Storage, ledger: &Ledger) -> Result<()> {
        self.tentative = Tentative::default();
        let mut moot = Vec::new();
        for item in self.items.values() {
            if ledger.is_moot(storage, &item.checked)? {
                moot.push(item.id);
            }
        }
        moot.into_iter().for_each(|id| self.remove(storage, id));
        Ok(())
    }

    pub fn remove_stale(&mut self, storage: &mut Storage, now: Duration) {
        let items = self.items.values();
        let old = items.take_while(|item| item.arrived + LIFETIME < now);
        let stale = old.filter(|item| item.custody != Custody::Durable);
        let stale: Vec<_> = stale.map(|item| item.id).collect();
        stale.into_iter().for_each(|id| self.remove(storage, id));
    }

    /// Drops the entries whose authors' certificates had expired by `time`.
    pub fn remove_expired(&mut self, storage: &mut Storage, time: Time) {
        let expired = self
            .items
            .values()
            .filter(|item| item.checked.had_expired(time));
        for id in Vec::from_iter(expired.map(|item| item.id)) {
            tracing::warn!(
                "dropped a transaction whose author's certificate expired while it waited"
            );
            self.remove(storage, id);
        }
    }

    pub fn has_unsent(&self) -> bool {
        self.items.range(self.sent_through + 1..).next().is_some()
    }

    /// One batch's worth of the entries that are not yet on their way.
    pub(super) fn take_unsent(&mut self) -> (Vec<Entry>, Vec<Checked>) {
        let (mut entries, mut checked, mut bytes) = (Vec::new(), Vec::new(), 0);
        for (&number, item) in self.items.range(self.sent_through + 1..) {
            bytes += item.bytes;
            if bytes > BATCH_BYTES && !entries.is_empty() {
                break;
            }
            entries.push(item.entry.clone());
            checked.push(item.checked.clone());
            self.sent_through = number;
        }
        (entries, checked)
    }

    /// Notes that this entry, and all before it, are on their way.
    pub fn mark_sent(&mut self, id: Digest) {
        let number = self.numbers.get(&id).copied().unwrap_or(0);
        self.sent_through = self.sent_through.max(number);
    }

    pub fn rewind(&mut self) {
        self.sent_through = 0;
    }

    /// The rows that would change if this node's own transactions committed next.
    pub fn tentative(&mut self, storage: &Storage, ledger: &Ledger) -> Result<&Writes> {
        let tentative = &mut self.tentative;
        if tentative.round != ledger.round() {
            *tentative = Tentative::default();
            tentative.round = ledger.round();
        }
        for (&number, item) in self.items.range(tentative.through + 1..) {
            tentative.through = number;
            let Checked::Submission(submission) = &item.checked else {
                continue;
            };
            let updates = submission.contents.updates.iter();
            for update in updates.filter(|_| item.custody != Custody::Forwarded) {
                let view = ledger.view(storage).under(&tentative.writes);
                if view.judge(ledger.catalog(), submission, update)? == Verdict::Committed {
                    for write in &update.writes {
                        let row = rows::data(write.keyspace, &write.key);
                        tentative.writes.insert(row, write.stored.clone());
                    }
                }
            }
        }
        Ok(&tentative.writes)
    }

    fn index(&mut self, entry: Entry, checked: Checked, custody: Custody, arrived: Duration) {
        let item = Item {
            id: checked.id(),
            bytes: entry.bytes(),
            entry,
            checked,
            custody,
            arrived,
        };
        self.bytes += item.bytes;
        self.numbers.insert(item.id, self.last_number);
        self.items.insert(self.last_number, item);
    }
}
