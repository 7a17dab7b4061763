//! Committing one round: by running its winner, or by taking its effects from others.

use std::mem;
use std::sync::Arc;

use bytes::Bytes;
use quorate_engine::Result;

use super::history::Record;
use super::{Effects, Ledger, rows};
use crate::catalog::{Catalog, Eviction};
use crate::codec::encode;
use crate::gossip::{Conviction, Realm};
use crate::identity::Root;
use crate::ids::Digest;
use crate::runtime::{MAX_VALUE_BYTES, Storage, Table, Writes};
use crate::voting::batch::{BatchId, Checked, Winner};
use crate::voting::submission::{Authorized, SubmissionId, Verdict};
use crate::voting::tables::{LEDGER_KEY, RECORDS};

/// An outcome is kept for at least so many rounds after its submission has expired.
pub const OUTCOME_GRACE_ROUNDS: u64 = 4096;
const ROUNDS_PER_COLLECTION: u64 = 256;
/// A round that changes more than this leaves no way to look back past it.
const UNDO_BYTES: usize = MAX_VALUE_BYTES + (1 << 20);

/// The changes of the round that is being committed.
struct Edit {
    table: Table,
    undo: Option<Writes>,
    old_bytes: usize,
    new_bytes: usize,
    barriers: Vec<Digest>,
}

impl Edit {
    fn new(table: Table) -> Self {
        Self {
            table,
            undo: Some(Writes::new()),
            old_bytes: 0,
            new_bytes: 0,
            barriers: Vec::new(),
        }
    }

    fn set(&mut self, storage: &mut Storage, row: Bytes, value: Option<Bytes>) -> Result<()> {
        let size = |value: &Option<Bytes>| row.len() + value.as_ref().map_or(0, Bytes::len);
        self.new_bytes += size(&value);
        if let Some(undo) = &mut self.undo
            && !undo.contains_key(&row)
        {
            let old = storage.get(self.table, &row)?;
            if old.is_none() && value.is_none() {
                return Ok(());
            }
            self.old_bytes += size(&old);
            undo.insert(row.clone(), old);
        }
        if self.old_bytes.max(self.new_bytes) > UNDO_BYTES {
            self.undo = None;
        }
        match value {
            Some(value) => storage.put(self.table, &row, value),
            None => storage.remove(self.table, &row),
        }
        Ok(())
    }
}

impl Ledger {
    /// Commits the next round. Returns the verdicts on the submissions that were new.
    pub(in crate::voting) fn apply(
        &mut self,
        storage: &mut Storage,
        (root, realm): (&Root, Realm),
        batch: BatchId,
        entries: &[Checked],
    ) -> Result<Vec<(SubmissionId, Vec<Verdict>)>> {
        let mut edit = Edit::new(self.table());
        let mut outcomes = Vec::new();
        for entry in entries {
            let catalog = match entry {
                Checked::Submission(submission) => {
                    if !self.is_moot(storage, entry)? {
                        outcomes.push((submission.id, self.run(storage, &mut edit, submission)?));
                    }
                    None
                }
                Checked::Catalog(proposal, _) => self.catalog.commit(proposal, root).ok(),
                Checked::Conviction(conviction) => self.without_culprit(conviction, realm),
                Checked::Barrier(barrier) => {
                    edit.barriers.push(*barrier);
                    None
                }
            };
            self.change_catalog(storage, &mut edit, catalog)?;
        }
        if batch.round.is_none() {
            let members = &self.catalog.members;
            self.last_winners.retain(|id, _| members.contains_key(id));
            (self.last_winners).insert(batch.event.author, batch.event.sequence);
            let encoded = Some(encode(&self.last_winners));
            edit.set(storage, rows::LAST_WINNERS.into(), encoded)?;
        }
        self.collect_outcomes(storage, &mut edit)?;
        self.finish(storage, edit, Winner::Batch(batch));
        Ok(outcomes)
    }

    /// Commits the round that the root authority has decreed.
    pub fn evict(&mut self, storage: &mut Storage, order: Box<Eviction>) -> Result<()> {
        let mut edit = Edit::new(self.table());
        let catalog = self.catalog.evict_by_order(&order).ok();
        self.change_catalog(storage, &mut edit, catalog)?;
        self.collect_outcomes(storage, &mut edit)?;
        self.finish(storage, edit, Winner::Eviction(order));
        Ok(())
    }

    /// Commits the next round as enough members have attested it.
    pub fn follow(&mut self, storage: &mut Storage, effects: Effects) -> Result<()> {
        let mut edit = Edit::new(self.table());
        edit.barriers = effects.barriers;
        let mut is_in_memory = false;
        for (row, value) in effects.rows {
            is_in_memory |= row == rows::CATALOG || row == rows::LAST_WINNERS;
            edit.set(storage, row, value)?;
        }
        self.finish(storage, edit, effects.winner);
        if is_in_memory {
            self.reload(storage)?;
        }
        Ok(())
    }

    fn run(
        &self,
        storage: &mut Storage,
        edit: &mut Edit,
        submission: &Authorized,
    ) -> Result<Vec<Verdict>> {
        let mut verdicts = Vec::new();
        for update in &submission.contents.updates {
            let view = self.view(storage);
            let verdict = view.judge(&self.catalog, submission, update)?;
            if verdict == Verdict::Committed {
                for write in &update.writes {
                    let row = rows::data(write.keyspace, &write.key);
                    edit.set(storage, row, write.stored.clone())?;
                }
            }
            verdicts.push(verdict);
        }
        let row = rows::outcome(submission.id);
        edit.set(storage, row, Some(encode(&verdicts)))?;
        Ok(verdicts)
    }

    fn without_culprit(&self, conviction: &Conviction, realm: Realm) -> Option<Catalog> {
        let culprit = conviction.culprit();
        let key = &self.catalog.members.get(&culprit)?.key;
        conviction.verify(realm, key).then_some(())?;
        self.catalog.evict(culprit).ok()
    }

    fn change_catalog(
        &mut self,
        storage: &mut Storage,
        edit: &mut Edit,
        catalog: Option<Catalog>,
    ) -> Result<()> {
        if let Some(catalog) = catalog {
            edit.set(storage, rows::CATALOG.into(), Some(encode(&catalog)))?;
            self.catalog = Arc::new(catalog);
            self.note_dropped_keyspaces();
        }
        Ok(())
    }

    fn collect_outcomes(&self, storage: &mut Storage, edit: &mut Edit) -> Result<()> {
        let round = self.round() + 1;
        if !round.is_multiple_of(ROUNDS_PER_COLLECTION) {
            return Ok(());
        }
        let end = round.saturating_sub(OUTCOME_GRACE_ROUNDS);
        let span = rows::outcomes(end.saturating_sub(ROUNDS_PER_COLLECTION), end);
        let old: Vec<_> = self.view(storage).range(&span).collect::<Result<_>>()?;
        old.into_iter()
            .try_for_each(|(row, _)| edit.set(storage, row, None))
    }

    fn finish(&mut self, storage: &mut Storage, edit: Edit, winner: Winner) {
        let before = self.anchor.position;
        self.anchor.position = before.then(&winner);
        storage.save(RECORDS, LEDGER_KEY, &self.anchor);
        let record = Record {
            before,
            settled: mem::take(&mut self.settled),
            winner,
            bytes: edit.old_bytes.max(edit.new_bytes) + 32 * edit.barriers.len(),
            barriers: edit.barriers,
            undo: edit.undo,
        };
        self.history
            .push(storage, record, self.history_bytes, self.shared_round);
    }
}
