//! The entries that this node has been given and has not yet seen committed.
//!
//! They are sent in order of arrival, in a batch of this node's or to the sequencer, and sent again
//! if they do not commit. An entry that commits twice has no second effect.

use std::collections::BTreeMap;
use std::time::Duration;

use quorate_engine::{Error, ErrorKind, Result};

use super::ledger::{Ledger, rows};
use super::tables::OUTBOX;
use crate::ids::{Digest, Time};
use crate::runtime::{SizeLimit, Step, Storage, Writes, chunks_by_size};
use crate::voting::batch::{Entry, VerifiedEntry};
use crate::voting::submission::Verdict;

const BATCH_LIMIT: SizeLimit = SizeLimit {
    max_items: usize::MAX,
    max_bytes: 2 << 20,
};
const MAX_BYTES: usize = 512 << 20;
const MAX_ENTRIES: usize = 1 << 18;
/// An entry that is only in memory is dropped after this long. Its sender retries.
const LIFETIME: Duration = Duration::from_secs(30);

/// Who answers for an entry until it commits.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Custody {
    /// Another member's, which will send it again.
    Forwarded,
    /// Its client's, which will send it again.
    Volatile,
    /// This node's, which keeps it on disk.
    Durable,
}

struct Item {
    id: Digest,
    entry: Entry,
    verified: VerifiedEntry,
    custody: Custody,
    bytes: usize,
    arrived: Duration,
}

#[derive(Default)]
pub(crate) struct Outbox {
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
    pub(crate) fn open(step: &Step) -> Result<Self> {
        let mut outbox = Self::default();
        for row in step.storage.scan_prefix(OUTBOX, &[]) {
            let (key, record) = row?;
            let (number, entry): (u64, Entry) = Storage::decode(&record)?;
            let verified = entry.verify(&step.credential.root)?;
            if key[..] != number.to_be_bytes() {
                let message = "an entry of the outbox is stored under another's number";
                return Err(Error::new(ErrorKind::Damaged, message));
            }
            outbox.last_number = number;
            if !outbox.numbers.contains_key(&verified.id()) {
                outbox.index(entry, verified, Custody::Durable, step.clock.uptime);
            }
        }
        Ok(outbox)
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.items.is_empty()
    }

    pub(crate) fn len(&self) -> usize {
        self.items.len()
    }

    pub(crate) fn bytes(&self) -> usize {
        self.bytes
    }

    pub(crate) fn is_full(&self) -> bool {
        self.bytes >= MAX_BYTES || self.items.len() >= MAX_ENTRIES
    }

    /// When the entry that has waited longest came.
    pub(crate) fn oldest(&self) -> Option<Duration> {
        Some(self.items.first_key_value()?.1.arrived)
    }

    pub(crate) fn entries(&self) -> impl Iterator<Item = &VerifiedEntry> {
        self.items.values().map(|item| &item.verified)
    }

    pub(crate) fn add(
        &mut self,
        step: &mut Step,
        entry: Entry,
        verified: VerifiedEntry,
        custody: Custody,
    ) {
        let number = self.numbers.get(&verified.id()).copied();
        let number = number.unwrap_or_else(|| {
            self.last_number += 1;
            self.index(entry, verified, Custody::Forwarded, step.clock.uptime);
            self.last_number
        });
        if let Some(item) = self.items.get_mut(&number)
            && ![Custody::Durable, custody].contains(&item.custody)
            && custody != Custody::Forwarded
        {
            item.custody = custody;
            if custody == Custody::Durable {
                (step.storage).save(OUTBOX, &number.to_be_bytes(), &(number, &item.entry));
                step.note_stored_level(item.entry.first_level());
            }
        }
    }

    pub(crate) fn remove(&mut self, storage: &mut Storage, id: Digest) {
        if let Some(number) = self.numbers.remove(&id)
            && let Some(item) = self.items.remove(&number)
        {
            self.bytes -= item.bytes;
            debug_assert!(
                !self.items.is_empty() || self.bytes == 0,
                "the outbox's size is the sum of its entries'"
            );
            self.tentative = Tentative::default();
            if item.custody == Custody::Durable {
                storage.remove(OUTBOX, &number.to_be_bytes());
            }
        }
    }

    /// Drops the entries that were committed by rounds which this node took from others.
    pub(crate) fn remove_moot(&mut self, storage: &mut Storage, ledger: &Ledger) -> Result<()> {
        self.tentative = Tentative::default();
        let mut moot = Vec::new();
        for item in self.items.values() {
            if ledger.is_moot(storage, &item.verified)? {
                moot.push(item.id);
            }
        }
        moot.into_iter().for_each(|id| self.remove(storage, id));
        Ok(())
    }

    pub(crate) fn remove_stale(&mut self, storage: &mut Storage, now: Duration) {
        let items = self.items.values();
        let old = items.take_while(|item| item.arrived + LIFETIME < now);
        let stale = old.filter(|item| item.custody != Custody::Durable);
        let stale: Vec<_> = stale.map(|item| item.id).collect();
        stale.into_iter().for_each(|id| self.remove(storage, id));
    }

    /// Drops the entries whose authors' certificates had expired by `time`.
    pub(crate) fn remove_expired(&mut self, storage: &mut Storage, time: Time) {
        let expired = self
            .items
            .values()
            .filter(|item| item.verified.had_expired(time));
        for id in Vec::from_iter(expired.map(|item| item.id)) {
            tracing::warn!(
                "dropped a transaction whose author's certificate expired while it waited"
            );
            self.remove(storage, id);
        }
    }

    pub(crate) fn has_unsent(&self) -> bool {
        self.items.range(self.sent_through + 1..).next().is_some()
    }

    /// One batch's worth of the entries that are not yet on their way.
    pub(crate) fn take_unsent(&mut self) -> (Vec<Entry>, Vec<VerifiedEntry>) {
        let unsent = self.items.range(self.sent_through + 1..);
        let batch = chunks_by_size(unsent, BATCH_LIMIT, |(_, item)| item.bytes).next();
        let batch = batch.unwrap_or_default();
        if let Some(&(&last, _)) = batch.last() {
            self.sent_through = last;
        }
        let items = batch.into_iter().map(|(_, item)| item);
        items
            .map(|item| (item.entry.clone(), item.verified.clone()))
            .unzip()
    }

    /// Notes that this entry, and all before it, are on their way.
    pub(crate) fn mark_sent(&mut self, id: Digest) {
        let number = self.numbers.get(&id).copied().unwrap_or(0);
        self.sent_through = self.sent_through.max(number);
    }

    /// Has every entry sent again.
    pub(crate) fn rewind(&mut self) {
        self.sent_through = 0;
    }

    /// The rows that would change if this node's own transactions committed next.
    pub(crate) fn tentative(&mut self, storage: &Storage, ledger: &Ledger) -> Result<&Writes> {
        let tentative = &mut self.tentative;
        if tentative.round != ledger.round() {
            *tentative = Tentative::default();
            tentative.round = ledger.round();
        }
        for (&number, item) in self.items.range(tentative.through + 1..) {
            tentative.through = number;
            let VerifiedEntry::Submission(submission) = &item.verified else {
                continue;
            };
            let updates = submission.contents.updates.iter();
            for update in updates.filter(|_| item.custody != Custody::Forwarded) {
                let view = ledger.view(storage).under(&tentative.writes);
                if view.verdict(ledger.catalog(), submission, update)? == Verdict::Committed {
                    for write in &update.writes {
                        let row = rows::data(write.keyspace, &write.key);
                        tentative.writes.insert(row, write.stored.clone());
                    }
                }
            }
        }
        Ok(&tentative.writes)
    }

    fn index(
        &mut self,
        entry: Entry,
        verified: VerifiedEntry,
        custody: Custody,
        arrived: Duration,
    ) {
        let item = Item {
            id: verified.id(),
            bytes: entry.bytes(),
            entry,
            verified,
            custody,
            arrived,
        };
        self.bytes += item.bytes;
        self.numbers.insert(item.id, self.last_number);
        self.items.insert(self.last_number, item);
    }
}
