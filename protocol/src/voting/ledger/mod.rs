//! The committed state of the catalog and of all voting keyspaces, and the position that it is at.
//!
//! The state is a function of the order of winners and of nothing else. It changes in the same
//! write batch as the position, so a crash cannot part them.

mod apply;
mod copy;
pub(super) mod history;
pub mod rows;
mod view;

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;

use bytes::Bytes;
use quorate_engine::Result;
use serde::{Deserialize, Serialize};

pub use apply::OUTCOME_GRACE_ROUNDS;
use history::History;
pub use view::View;

use super::batch::{BatchId, Checked, Position, Settled, Winner, realm};
use super::tables::{LEDGER_KEY, RECORDS, STATE};
use crate::catalog::{Catalog, Standing};
use crate::ids::{Digest, NodeId};
use crate::runtime::{Span, Step, Storage, Table, Writes};

/// More than this would not fit into a message.
const EFFECTS_BYTES: usize = 100 << 20;

/// What one round did, for a node that takes it on others' word.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Effects {
    pub winner: Winner,
    pub barriers: Vec<Digest>,
    pub rows: Vec<(Bytes, Option<Bytes>)>,
}

#[derive(Clone, Copy, Default, Serialize, Deserialize)]
pub(super) struct Anchor {
    /// Whether the state is in the second of its two tables.
    second_table: bool,
    position: Position,
}

impl Anchor {
    fn table(self) -> Table {
        STATE[usize::from(self.second_table)]
    }
}

pub struct Ledger {
    anchor: Anchor,
    /// False in a new member until it has copied the state from others.
    has_state: bool,
    catalog: Arc<Catalog>,
    last_winners: BTreeMap<NodeId, u64>,
    history: History,
    history_bytes: usize,
    /// For the next record of the history.
    settled: Settled,
    shared_round: u64,
    /// Rows that are of no more use, and may not all be deleted yet.
    litter: VecDeque<(Table, Span)>,
}

impl Ledger {
    pub fn open(step: &mut Step, history_bytes: usize) -> Result<Self> {
        let anchor: Option<Anchor> = step.storage.load(RECORDS, LEDGER_KEY)?;
        let mut ledger = Self {
            anchor: anchor.unwrap_or_default(),
            has_state: anchor.is_some(),
            catalog: step.catalog(),
            last_winners: BTreeMap::new(),
            history: History::open(&step.storage)?,
            history_bytes,
            settled: Settled::new(),
            shared_round: 0,
            litter: VecDeque::new(),
        };
        let me = ledger.catalog.members.get(&step.id);
        if ledger.has_state {
            ledger.reload(&step.storage)?;
        } else if me.is_some_and(|me| me.standing == Standing::Active) {
            // Only a founder is active before it has taken part.
            ledger.anchor.position.order = ledger.catalog.digest();
            ledger.has_state = true;
            (step.storage).save(ledger.table(), rows::CATALOG, &ledger.catalog);
            step.storage.save(RECORDS, LEDGER_KEY, &ledger.anchor);
        }
        ledger.abandon_copy();
        Ok(ledger)
    }

    /// The state in a node's storage, unless it has none yet.
    pub fn stored(storage: &Storage) -> Result<Option<(Position, View<'_>)>> {
        let anchor: Option<Anchor> = storage.load(RECORDS, LEDGER_KEY)?;
        Ok(anchor.map(|anchor| (anchor.position, View::of(storage, anchor.table()))))
    }

    pub fn stored_history(storage: &Storage, round: u64) -> Result<Vec<Position>> {
        History::stored_positions(storage, round)
    }

    pub fn has_state(&self) -> bool {
        self.has_state
    }

    pub fn position(&self) -> Position {
        self.anchor.position
    }

    /// The last round that is committed.
    pub fn round(&self) -> u64 {
        self.anchor.position.round
    }

    /// The catalog under which the next round is decided.
    pub fn catalog(&self) -> &Arc<Catalog> {
        &self.catalog
    }

    /// Takes an equal catalog in place of its own, so that the two compare by address.
    pub fn share_catalog(&mut self, equal: Arc<Catalog>) {
        self.catalog = equal;
    }

    /// Whether a batch has won, or never can. Once true it stays true.
    pub fn is_decided(&self, batch: &BatchId) -> bool {
        let author = batch.event.author;
        match batch.round {
            Some(round) => round <= self.round(),
            None => {
                self.catalog.former.contains_key(&author)
                    || batch.event.sequence <= *self.last_winners.get(&author).unwrap_or(&0)
            }
        }
    }

    /// Whether committing this entry now, or at any later time, would do nothing.
    pub(super) fn is_moot(&self, storage: &Storage, entry: &Checked) -> Result<bool> {
        let catalog = &self.catalog;
        Ok(match entry {
            Checked::Submission(submission) => {
                let outcome = rows::outcome(submission.id);
                submission.id.expires <= self.round() || self.view(storage).get(&outcome)?.is_some()
            }
            Checked::Catalog(proposal, author) if proposal.change.is_report() => {
                proposal.base <= catalog.epoch && catalog.apply(&proposal.change, author).is_err()
            }
            Checked::Catalog(proposal, _) => proposal.base < catalog.epoch,
            Checked::Conviction(conviction) => {
                let culprit = catalog.members.get(&conviction.culprit());
                culprit.is_none_or(|member| !conviction.verify(realm(catalog.cluster), &member.key))
            }
            Checked::Barrier(barrier) => self.barrier(*barrier).is_some(),
        })
    }

    /// The round that committed a recent barrier.
    pub fn barrier(&self, barrier: Digest) -> Option<u64> {
        self.history.barrier(barrier)
    }

    /// The position after `round`, if that is recent and not still to come.
    pub fn position_at(&self, round: u64) -> Option<Position> {
        let record = self.history.records().get(self.index_after(round)?);
        Some(record.map_or(self.position(), |record| record.before))
    }

    /// Comes before each commit. `settled` is the node's row of the time-table. `shared_round` is the
    /// last that enough others have for it to be attested, so the node stays able to look back to it.
    pub fn note_standing(&mut self, settled: Settled, shared_round: u64) {
        (self.settled, self.shared_round) = (settled, shared_round);
    }

    /// A recent position that the node has left, and its row of the time-table then.
    pub fn settled_at(&self, round: u64) -> Option<(Position, Settled)> {
        let record = self.history.records().get(self.index_after(round)?)?;
        Some((record.before, record.settled.clone()))
    }

    /// The oldest position that is remembered, and the winners since.
    pub fn recent_winners(&self) -> (Position, Vec<Winner>) {
        let records = self.history.records();
        let base = records
            .front()
            .map_or(self.position(), |first| first.before);
        let winners = records.iter().map(|record| record.winner.clone());
        (base, winners.collect())
    }

    pub fn view<'a>(&self, storage: &'a Storage) -> View<'a> {
        View::of(storage, self.table())
    }

    /// The state as it was after `round`, if that can still be told.
    pub fn view_at<'a>(&'a self, storage: &'a Storage, round: u64) -> Option<View<'a>> {
        let later = self.history.records().range(self.index_after(round)?..);
        let layers: Option<_> = later.map(|record| record.undo.as_ref()).collect();
        Some(View {
            layers: layers?,
            ..self.view(storage)
        })
    }

    /// What the rounds after `since`, up to `until`, did to the `wanted` rows.
    pub fn effects(
        &self,
        storage: &Storage,
        (since, until): (u64, u64),
        wanted: impl Fn(&Bytes) -> bool,
    ) -> Result<Option<Vec<Effects>>> {
        let indices = self.index_after(since).zip(self.index_after(until));
        let indices = indices.filter(|(first, end)| first <= end);
        let Some(((first, end), view)) = indices.zip(self.view_at(storage, until)) else {
            return Ok(None);
        };
        // Going backwards, what one round overwrote is what the round before had left.
        let (mut overwritten, mut bytes) = (Writes::new(), 0);
        let mut effects = Vec::new();
        for record in self.history.records().range(first..end).rev() {
            bytes += record.bytes;
            let Some(undo) = record.undo.as_ref().filter(|_| bytes <= EFFECTS_BYTES) else {
                return Ok(None);
            };
            let mut rows = Vec::new();
            for (row, old) in undo.iter().filter(|(row, _)| wanted(row)) {
                let new = match overwritten.insert(row.clone(), old.clone()) {
                    Some(new) => new,
                    None => view.get(row)?,
                };
                rows.push((row.clone(), new));
            }
            effects.push(Effects {
                winner: record.winner.clone(),
                barriers: record.barriers.clone(),
                rows,
            });
        }
        effects.reverse();
        Ok(Some(effects))
    }

    /// Where the record of the round after `round` is, or will be.
    fn index_after(&self, round: u64) -> Option<usize> {
        let later = usize::try_from(self.round().checked_sub(round)?).ok()?;
        let index = self.history.records().len().checked_sub(later);
        index.filter(|_| self.has_state)
    }

    fn table(&self) -> Table {
        self.anchor.table()
    }

    /// Reads the rows that are also kept in memory.
    fn reload(&mut self, storage: &Storage) -> Result<()> {
        self.catalog = Arc::new(self.view(storage).catalog()?);
        let last_winners = storage.load(self.table(), rows::LAST_WINNERS)?;
        self.last_winners = last_winners.unwrap_or_default();
        self.note_dropped_keyspaces();
        Ok(())
    }

    fn note_dropped_keyspaces(&mut self) {
        let table = self.table();
        self.litter.retain(|&(other, _)| other != table);
        let spans = rows::dead_spans(&self.catalog).into_iter();
        self.litter.extend(spans.map(|span| (table, span)));
    }
}
