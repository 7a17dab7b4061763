//! One round's changes to the state: running its entries, and recording what they overwrote.

use std::sync::Arc;

use bytes::Bytes;
use quorate_engine::Result;

use super::history::Record;
use super::rows;
use super::view::View;
use crate::catalog::{Catalog, Eviction};
use crate::codec::encode;
use crate::gossip::{Conviction, Realm};
use crate::identity::Root;
use crate::ids::Digest;
use crate::runtime::{MAX_VALUE_BYTES, Storage, Table, Writes};
use crate::voting::batch::{Position, Settled, VerifiedEntry, Winner};
use crate::voting::submission::{SubmissionId, Verdict, VerifiedSubmission};

/// An outcome is kept for at least so many rounds after its submission has expired.
pub(crate) const OUTCOME_GRACE_ROUNDS: u64 = 4096;
const ROUNDS_PER_COLLECTION: u64 = 256;
/// A round that changes more than this keeps no undo record, so nobody can look back past it.
const MAX_UNDO_BYTES: usize = MAX_VALUE_BYTES + (1 << 20);

/// The submissions that ran in one round, each with the verdicts on its transactions.
pub(crate) type Outcomes = Vec<(SubmissionId, Vec<Verdict>)>;

/// The round after `before`, while it is being committed.
pub(super) struct Edit {
    table: Table,
    before: Position,
    /// As the entries so far have left it.
    catalog: Arc<Catalog>,
    undo: Option<Writes>,
    old_bytes: usize,
    new_bytes: usize,
    barriers: Vec<Digest>,
}

impl Edit {
    pub(super) fn new(table: Table, before: Position, catalog: Arc<Catalog>) -> Self {
        Self {
            table,
            before,
            catalog,
            undo: Some(Writes::new()),
            old_bytes: 0,
            new_bytes: 0,
            barriers: Vec::new(),
        }
    }

    pub(super) fn catalog(&self) -> &Arc<Catalog> {
        &self.catalog
    }

    /// Runs a batch's entries in order.
    pub(super) fn run(
        &mut self,
        storage: &mut Storage,
        (root, realm): (&Root, Realm),
        entries: &[VerifiedEntry],
    ) -> Result<Outcomes> {
        let mut outcomes = Vec::new();
        for entry in entries {
            let catalog = match entry {
                VerifiedEntry::Submission(submission) => {
                    if !View::of(storage, self.table)
                        .is_finished(submission.id, self.before.round)?
                    {
                        outcomes.push((submission.id, self.run_submission(storage, submission)?));
                    }
                    None
                }
                VerifiedEntry::Catalog(proposal, _) => self.catalog.commit(proposal, root).ok(),
                VerifiedEntry::Conviction(conviction) => self.without_culprit(conviction, realm),
                VerifiedEntry::Barrier(barrier) => {
                    self.barriers.push(*barrier);
                    None
                }
            };
            self.change_catalog(storage, catalog)?;
        }
        Ok(outcomes)
    }

    pub(super) fn evict(&mut self, storage: &mut Storage, eviction: &Eviction) -> Result<()> {
        self.change_catalog(storage, self.catalog.evict_by_order(eviction).ok())
    }

    pub(super) fn add_barriers(&mut self, barriers: Vec<Digest>) {
        self.barriers.extend(barriers);
    }

    /// Garbage-collects the outcomes whose grace has passed. Every node does so in the same rounds.
    pub(super) fn collect_outcomes(&mut self, storage: &mut Storage) -> Result<()> {
        let round = self.before.round + 1;
        if !round.is_multiple_of(ROUNDS_PER_COLLECTION) {
            return Ok(());
        }
        let end = round.saturating_sub(OUTCOME_GRACE_ROUNDS);
        let span = rows::outcomes(end.saturating_sub(ROUNDS_PER_COLLECTION), end);
        let old: Vec<_> = View::of(storage, self.table)
            .range(&span)
            .collect::<Result<_>>()?;
        old.into_iter()
            .try_for_each(|(row, _)| self.set(storage, row, None))
    }

    pub(super) fn set(
        &mut self,
        storage: &mut Storage,
        row: Bytes,
        value: Option<Bytes>,
    ) -> Result<()> {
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
        if self.old_bytes.max(self.new_bytes) > MAX_UNDO_BYTES {
            self.undo = None;
        }
        match value {
            Some(value) => storage.put(self.table, &row, value),
            None => storage.remove(self.table, &row),
        }
        Ok(())
    }

    pub(super) fn into_record(self, winner: Winner, settled: Settled) -> Record {
        Record {
            before: self.before,
            settled,
            winner,
            bytes: self.old_bytes.max(self.new_bytes) + size_of::<Digest>() * self.barriers.len(),
            barriers: self.barriers,
            undo: self.undo,
        }
    }

    fn run_submission(
        &mut self,
        storage: &mut Storage,
        submission: &VerifiedSubmission,
    ) -> Result<Vec<Verdict>> {
        let mut verdicts = Vec::new();
        for update in &submission.contents.updates {
            let view = View::of(storage, self.table);
            let verdict = view.verdict(&self.catalog, submission, update)?;
            if verdict == Verdict::Committed {
                for write in &update.writes {
                    let row = rows::data(write.keyspace, &write.key);
                    self.set(storage, row, write.stored.clone())?;
                }
            }
            verdicts.push(verdict);
        }
        let row = rows::outcome(submission.id);
        self.set(storage, row, Some(encode(&verdicts)))?;
        Ok(verdicts)
    }

    fn without_culprit(&self, conviction: &Conviction, realm: Realm) -> Option<Catalog> {
        let culprit = conviction.culprit();
        let key = &self.catalog.members.get(&culprit)?.key;
        conviction.verify(realm, key).then_some(())?;
        self.catalog.evict(culprit).ok()
    }

    fn change_catalog(&mut self, storage: &mut Storage, catalog: Option<Catalog>) -> Result<()> {
        if let Some(catalog) = catalog {
            self.set(storage, rows::CATALOG.into(), Some(encode(&catalog)))?;
            self.catalog = Arc::new(catalog);
        }
        Ok(())
    }
}
