//! Raising a node's marks, and dropping what they make needless, a little at each tick.

use quorate_engine::Result;

use super::replica::Replica;
use super::tables::{
    BLOBS, DUE, FATES, INTENTS, LEDGERS, ROWS, SHORT, place, unless_damaged, versioned,
    versions_between, walk,
};
use crate::ids::KeyspaceId;
use crate::quorum::marks::Marks;
use crate::quorum::message::{PAGE_BYTES, Status};
use crate::quorum::part::{Part, Shape};
use crate::quorum::version::Version;
use crate::runtime::{Span, Storage};

const RECORDS_PER_TICK: usize = 2048;
const UNDECIDED_PER_STATUS: usize = 256;

impl Replica<'_> {
    pub fn status(&mut self, is_own: bool) -> Result<Status> {
        let oldest_short = self.oldest_short()?;
        // Peers raise their marks on this word, so no crash may take it back.
        if self.space.has_lazy_changes {
            self.sync();
        }
        let intents = self.space.intents.values().take(UNDECIDED_PER_STATUS);
        let suspect_keys = self.space.suspect_keys.iter().filter(|_| is_own);
        Ok(Status {
            marks: self.marks(),
            clock: self.space.ledger.clock.clone(),
            undecided: intents
                .map(|pending| pending.describe(self.clock))
                .collect(),
            oldest_short,
            suspect_keys: suspect_keys.cloned().collect(),
        })
    }

    pub fn advance(&mut self, marks: Marks) {
        let marks = self.space.ledger.marks.raised_to(marks);
        self.ledger().marks = marks;
        // Had any of these committed, the node would have learned of it by now.
        while let Some((&version, _)) = self.space.intents.range(..marks.synced).next() {
            self.discard_intent(version);
        }
    }

    /// Once a move has ended, the nodes that knew the outcomes from before it may all be gone.
    /// Every new node has the rows and its pieces, so the floor and the horizon rise at once.
    pub fn finish_move(&mut self) {
        let nodes = &self.entry.nodes;
        let arrived = self
            .space
            .ledger
            .arrived
            .take_if(|(_, destination)| destination == nodes);
        if let Some((since, _)) = arrived {
            let (floor, horizon) = (Version::first_of(since), Version::first_of(since));
            self.advance(Marks {
                floor,
                horizon,
                ..Marks::default()
            });
            self.sync();
        }
    }

    pub fn collect(&mut self) -> Result<()> {
        self.forget_outcomes()?;
        // During a move a node may need two pieces, and keeps the whole value for that.
        if self.entry.moving_to.is_none() {
            self.trim()?;
        }
        Ok(())
    }

    fn forget_outcomes(&mut self) -> Result<()> {
        let (from, to) = (self.space.fates_from, self.marks().horizon);
        if from >= to {
            return Ok(());
        }
        let fates = walk(
            self.storage,
            FATES,
            self.entry.id,
            &versions_between(from, to),
        );
        let fates: Vec<_> = fates.take(RECORDS_PER_TICK).collect::<Result<_>>()?;
        self.space.fates_from = match fates.get(RECORDS_PER_TICK - 1) {
            Some((last, _)) => versioned(last)?.0,
            None => to,
        };
        for (key, _) in fates {
            self.storage.remove(FATES, &self.place(&[&key]));
        }
        Ok(())
    }

    /// Below the floor, removes deletes and cuts whole values down to this node's piece.
    fn trim(&mut self) -> Result<()> {
        let (from, to) = (self.space.due_from, self.marks().floor);
        if from >= to {
            return Ok(());
        }
        let listed = walk(
            self.storage,
            DUE,
            self.entry.id,
            &versions_between(from, to),
        );
        let listed: Vec<_> = listed.take(RECORDS_PER_TICK).collect::<Result<_>>()?;
        let mut size_bytes = 0;
        for (listing, _) in &listed {
            let (version, key) = versioned(listing)?;
            self.space.due_from = version;
            if size_bytes >= PAGE_BYTES {
                return Ok(());
            }
            let own = unless_damaged(self.representative(&key))?.flatten();
            let Some(mut own) = own.filter(|own| own.due && own.row.version == version) else {
                self.storage.remove(DUE, &self.place(&[listing]));
                self.ledger().due_rows = self.space.ledger.due_rows.saturating_sub(1);
                continue;
            };
            let part = match (self.slot(), &own.part) {
                (Some(slot), Some(stored)) if stored.shape == Shape::Whole => {
                    size_bytes += stored.size_bytes();
                    let policy = &self.entry.policy;
                    let whole = stored.load(self.storage, self.entry.id)?;
                    let whole = whole
                        .zip(own.row.content)
                        .filter(|(whole, content)| whole.is_sound(policy.layout(), content));
                    self.space.damage_found += u64::from(whole.is_none());
                    whole.map(|(whole, _)| self.store(Part::cut(policy, slot, &whole.bytes)))
                }
                _ => own.part.take(),
            };
            let new = own.row.content.map(|_| (own.row.clone(), part));
            self.replace(&key, Some(own), new);
        }
        if listed.len() < RECORDS_PER_TICK {
            self.space.due_from = to;
        }
        Ok(())
    }
}

/// Deletes some of a keyspace's data. Returns whether all is gone.
pub fn wipe(storage: &mut Storage, keyspace: KeyspaceId) -> Result<bool> {
    for table in [INTENTS, FATES, SHORT, DUE, ROWS, BLOBS] {
        let (mut keys, mut size_bytes) = (Vec::new(), 0);
        for entry in walk(storage, table, keyspace, &Span::ALL).take(4 * RECORDS_PER_TICK) {
            let (key, value) = entry?;
            keys.push(key);
            size_bytes += value.len();
            if size_bytes >= 4 * PAGE_BYTES {
                break;
            }
        }
        if !keys.is_empty() {
            keys.iter()
                .for_each(|key| storage.remove(table, &place(keyspace, &[key])));
            return Ok(false);
        }
    }
    storage.remove(LEDGERS, &place(keyspace, &[]));
    Ok(true)
}
