//! The committed state of the catalog and of all voting keyspaces, and the position that it is at.
//!
//! The state is a function of the order of winners and of nothing else. It changes in the same
//! write batch as the position, so a crash cannot part them.
//!
//! A copy from other members is built in a spare table while the state stays in use. One small
//! write then swaps the two, so a crash leaves the old state or the new, each with its position.

mod edit;
pub(super) mod history;
pub(crate) mod rows;
mod sweep;
mod view;

use std::collections::BTreeMap;
use std::sync::Arc;

use bytes::Bytes;
use quorate_engine::Result;
use serde::{Deserialize, Serialize};

use self::edit::Edit;
pub(crate) use self::edit::{OUTCOME_GRACE_ROUNDS, Outcomes};
use self::history::History;
use self::sweep::Sweeper;
pub(crate) use self::view::View;
use super::tables::{LEDGER_KEY, RECORDS, STATE};
use crate::catalog::{Catalog, Eviction, Standing};
use crate::codec::encode;
use crate::gossip::Realm;
use crate::identity::Root;
use crate::ids::{Digest, NodeId};
use crate::runtime::{Step, Storage, Table};
use crate::voting::batch::{BatchId, Position, Settled, VerifiedEntry, Winner, realm};
use crate::voting::query::Effects;
use crate::voting::submission::{SubmissionId, Verdict};

/// What the history needs to know of the rest of the node, at each commit.
pub(crate) struct Watermarks {
    /// How much of each chain is decided here, just before the commit.
    pub(crate) settled: Settled,
    /// The last round that enough other voters have for it to be attested.
    pub(crate) attestable_round: u64,
}

/// The stored record that says where the state is, and how far it has come.
#[derive(Clone, Copy, Default, Serialize, Deserialize)]
pub(crate) struct Anchor {
    /// Whether the state is in the second of its two tables.
    second_table: bool,
    position: Position,
}

impl Anchor {
    fn table(self) -> Table {
        STATE[usize::from(self.second_table)]
    }
}

pub(crate) struct Ledger {
    anchor: Anchor,
    /// False in a new member until it has copied the state from others.
    has_state: bool,
    catalog: Arc<Catalog>,
    /// The sequence of each author's last epidemic batch that won.
    last_winners: BTreeMap<NodeId, u64>,
    history: History,
    sweeper: Sweeper,
}

impl Ledger {
    pub(crate) fn open(step: &mut Step, history_bytes: usize) -> Result<Self> {
        let anchor: Option<Anchor> = step.storage.load(RECORDS, LEDGER_KEY)?;
        let mut ledger = Self {
            anchor: anchor.unwrap_or_default(),
            has_state: anchor.is_some(),
            catalog: step.catalog(),
            last_winners: BTreeMap::new(),
            history: History::open(&step.storage, history_bytes)?,
            sweeper: Sweeper::default(),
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
    pub(crate) fn stored(storage: &Storage) -> Result<Option<(Position, View<'_>)>> {
        let anchor: Option<Anchor> = storage.load(RECORDS, LEDGER_KEY)?;
        Ok(anchor.map(|anchor| (anchor.position, View::of(storage, anchor.table()))))
    }

    pub(crate) fn stored_history(storage: &Storage, round: u64) -> Result<Vec<Position>> {
        History::stored_positions(storage, round)
    }

    pub(crate) fn has_state(&self) -> bool {
        self.has_state
    }

    pub(crate) fn position(&self) -> Position {
        self.anchor.position
    }

    /// The last round that is committed.
    pub(crate) fn round(&self) -> u64 {
        self.anchor.position.round
    }

    /// The catalog under which the next round is decided.
    pub(crate) fn catalog(&self) -> &Arc<Catalog> {
        &self.catalog
    }

    /// Swaps the catalog for an equal one, so that later comparisons need only compare pointers.
    pub(crate) fn share_catalog(&mut self, equal: Arc<Catalog>) {
        self.catalog = equal;
    }

    /// Whether a batch has won, or never can. Once true it stays true.
    pub(crate) fn is_decided(&self, batch: &BatchId) -> bool {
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
    pub(crate) fn is_moot(&self, storage: &Storage, entry: &VerifiedEntry) -> Result<bool> {
        let catalog = &self.catalog;
        Ok(match entry {
            VerifiedEntry::Submission(submission) => self
                .view(storage)
                .is_finished(submission.id, self.round())?,
            VerifiedEntry::Catalog(proposal, author) if proposal.change.is_report() => {
                proposal.base <= catalog.epoch && catalog.apply(&proposal.change, author).is_err()
            }
            VerifiedEntry::Catalog(proposal, _) => proposal.base < catalog.epoch,
            VerifiedEntry::Conviction(conviction) => {
                let culprit = catalog.members.get(&conviction.culprit());
                culprit.is_none_or(|member| !conviction.verify(realm(catalog.cluster), &member.key))
            }
            VerifiedEntry::Barrier(barrier) => self.barrier(*barrier).is_some(),
        })
    }

    /// The round that committed a recent barrier.
    pub(crate) fn barrier(&self, barrier: Digest) -> Option<u64> {
        self.history.barrier(barrier)
    }

    /// The position after `round`, if that is recent and not still to come.
    pub(crate) fn position_at(&self, round: u64) -> Option<Position> {
        let record = self.history.records().get(self.index_after(round)?);
        Some(record.map_or(self.position(), |record| record.before))
    }

    /// A recent position that the node has left, and its watermarks then.
    pub(crate) fn settled_at(&self, round: u64) -> Option<(Position, Settled)> {
        let record = self.history.records().get(self.index_after(round)?)?;
        Some((record.before, record.settled.clone()))
    }

    /// The oldest position that is remembered, and the winners since.
    pub(crate) fn recent_winners(&self) -> (Position, Vec<Winner>) {
        let records = self.history.records();
        let base = records
            .front()
            .map_or(self.position(), |first| first.before);
        let winners = records.iter().map(|record| record.winner.clone());
        (base, winners.collect())
    }

    pub(crate) fn view<'a>(&self, storage: &'a Storage) -> View<'a> {
        View::of(storage, self.table())
    }

    /// The state as it was after `round`, if that can still be told.
    pub(crate) fn view_at<'a>(&'a self, storage: &'a Storage, round: u64) -> Option<View<'a>> {
        let later = self.history.records().range(self.index_after(round)?..);
        let layers: Option<_> = later.map(|record| record.undo.as_ref()).collect();
        Some(View::layered(storage, self.table(), layers?))
    }

    /// What the rounds after `since`, up to `until`, did to the `wanted` rows.
    pub(crate) fn effects(
        &self,
        storage: &Storage,
        (since, until): (u64, u64),
        wanted: impl Fn(&Bytes) -> bool,
    ) -> Result<Option<Vec<Effects>>> {
        let indices = self.index_after(since).zip(self.index_after(until));
        let indices = indices.filter(|(first, end)| first <= end);
        match indices.zip(self.view_at(storage, until)) {
            Some(((first, end), view)) => self.history.effects(first..end, &view, wanted),
            None => Ok(None),
        }
    }

    /// Commits the next round by running its winner.
    pub(crate) fn apply(
        &mut self,
        storage: &mut Storage,
        authority: (&Root, Realm),
        (batch, entries): (BatchId, &[VerifiedEntry]),
        watermarks: Watermarks,
    ) -> Result<Outcomes> {
        debug_assert!(
            batch.round.is_none_or(|round| round == self.round() + 1),
            "a batch wins only the round that it was proposed for"
        );
        let mut edit = self.edit();
        let outcomes = edit.run(storage, authority, entries)?;
        if batch.round.is_none() {
            let members = &edit.catalog().members;
            self.last_winners.retain(|id, _| members.contains_key(id));
            (self.last_winners).insert(batch.event.author, batch.event.sequence);
            let encoded = Some(encode(&self.last_winners));
            edit.set(storage, rows::LAST_WINNERS.into(), encoded)?;
        }
        edit.collect_outcomes(storage)?;
        self.finish(storage, edit, Winner::Batch(batch), watermarks);
        Ok(outcomes)
    }

    /// Commits the round that the root authority has decreed.
    pub(crate) fn evict(
        &mut self,
        storage: &mut Storage,
        eviction: Box<Eviction>,
        watermarks: Watermarks,
    ) -> Result<()> {
        let mut edit = self.edit();
        edit.evict(storage, &eviction)?;
        edit.collect_outcomes(storage)?;
        self.finish(storage, edit, Winner::Eviction(eviction), watermarks);
        Ok(())
    }

    /// Commits the next round as enough members have attested it.
    pub(crate) fn follow(
        &mut self,
        storage: &mut Storage,
        effects: Effects,
        watermarks: Watermarks,
    ) -> Result<()> {
        let mut edit = self.edit();
        edit.add_barriers(effects.barriers);
        let mut is_cached = false;
        for (row, value) in effects.rows {
            is_cached |= row == rows::CATALOG || row == rows::LAST_WINNERS;
            edit.set(storage, row, value)?;
        }
        self.finish(storage, edit, effects.winner, watermarks);
        if is_cached {
            self.reload(storage)?;
        }
        Ok(())
    }

    /// Whether the spare table holds nothing from an earlier copy or state.
    pub(crate) fn can_copy(&self) -> bool {
        self.sweeper.is_done_with(self.spare())
    }

    pub(crate) fn copy_row(&self, storage: &mut Storage, row: &[u8], value: Option<Bytes>) {
        match value {
            Some(value) => storage.put(self.spare(), row, value),
            None => storage.remove(self.spare(), row),
        }
    }

    /// False only if more members lied about the copy than this node's tolerance.
    pub(crate) fn copy_has_catalog(&self, storage: &Storage) -> bool {
        View::of(storage, self.spare()).catalog().is_ok()
    }

    pub(crate) fn abandon_copy(&mut self) {
        self.sweeper.clear(self.spare());
    }

    /// Makes the copy the state. Returns the submissions that committed here, and not in the copy.
    pub(crate) fn install_copy(
        &mut self,
        storage: &mut Storage,
        position: Position,
        is_rollback: bool,
    ) -> Result<Vec<SubmissionId>> {
        debug_assert!(
            is_rollback || !self.has_state || position.round > self.round(),
            "only a rollback replaces decided rounds"
        );
        let undone = undone(
            &self.view(storage),
            &View::of(storage, self.spare()),
            position,
        )?;
        self.anchor.second_table ^= true;
        self.anchor.position = position;
        self.has_state = true;
        storage.save(RECORDS, LEDGER_KEY, &self.anchor);
        self.history.clear(storage);
        self.abandon_copy();
        self.reload(storage)?;
        Ok(undone)
    }

    /// Erases some of the dead rows.
    pub(crate) fn sweep(&mut self, storage: &mut Storage) -> Result<()> {
        self.sweeper.erase_some(storage)
    }

    fn edit(&self) -> Edit {
        Edit::new(self.table(), self.position(), Arc::clone(&self.catalog))
    }

    fn finish(
        &mut self,
        storage: &mut Storage,
        edit: Edit,
        winner: Winner,
        watermarks: Watermarks,
    ) {
        if !Arc::ptr_eq(&self.catalog, edit.catalog()) {
            self.set_catalog(Arc::clone(edit.catalog()));
        }
        let before = self.position();
        self.anchor.position = before.then(&winner);
        storage.save(RECORDS, LEDGER_KEY, &self.anchor);
        let record = edit.into_record(winner, watermarks.settled);
        self.history
            .push(storage, record, watermarks.attestable_round);
        debug_assert!(
            !self.has_state
                || before.round == u64::MAX
                || self.position_at(before.round) == Some(before),
            "a commit adds one round, and leaves the decided ones as they were"
        );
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

    fn spare(&self) -> Table {
        STATE[usize::from(!self.anchor.second_table)]
    }

    /// Reads the rows that are cached in memory.
    fn reload(&mut self, storage: &Storage) -> Result<()> {
        self.set_catalog(Arc::new(self.view(storage).catalog()?));
        let last_winners = storage.load(self.table(), rows::LAST_WINNERS)?;
        self.last_winners = last_winners.unwrap_or_default();
        Ok(())
    }

    fn set_catalog(&mut self, catalog: Arc<Catalog>) {
        self.sweeper
            .set_dead(self.table(), rows::dead_spans(&catalog));
        self.catalog = catalog;
    }
}

/// The submissions with a transaction that committed in `state` and did not in `copy`. Those that
/// the copy may have garbage-collected by its `position` are left out.
fn undone(state: &View, copy: &View, position: Position) -> Result<Vec<SubmissionId>> {
    let remembered = position.round.saturating_sub(OUTCOME_GRACE_ROUNDS);
    let mut undone = Vec::new();
    for row in state.range(&rows::outcomes(remembered, u64::MAX)) {
        let (row, ours) = row?;
        let ours: Vec<Verdict> = Storage::decode(&ours)?;
        let theirs = copy.get(&row)?.map(|theirs| Storage::decode(&theirs));
        let theirs: Vec<Verdict> = theirs.transpose()?.unwrap_or_default();
        let is_lost = |(index, verdict): (usize, &Verdict)| {
            *verdict == Verdict::Committed && theirs.get(index) != Some(verdict)
        };
        if ours.iter().enumerate().any(is_lost) {
            undone.extend(rows::outcome_id(&row));
        }
    }
    Ok(undone)
}
