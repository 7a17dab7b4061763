//! Replacing the whole state with a copy, and deleting what is left over.
//!
//! A copy is built in the spare table while the state stays in use. One small write then swaps the
//! two, so a crash at any point leaves the old state or the new, each with its own position.

use bytes::Bytes;
use quorate_engine::Result;

use super::{Ledger, OUTCOME_GRACE_ROUNDS, View, rows};
use crate::runtime::{Span, Storage, Table};
use crate::voting::batch::Position;
use crate::voting::submission::{SubmissionId, Verdict};
use crate::voting::tables::{LEDGER_KEY, RECORDS, STATE};

const SWEEP_ROWS: usize = 2048;
const SWEEP_BYTES: usize = 16 << 20;

impl Ledger {
    /// Whether the spare table holds nothing from an earlier copy or state.
    pub fn can_copy(&self) -> bool {
        self.litter.iter().all(|&(table, _)| table != self.spare())
    }

    pub fn copy_row(&self, storage: &mut Storage, row: &[u8], value: Option<Bytes>) {
        match value {
            Some(value) => storage.put(self.spare(), row, value),
            None => storage.remove(self.spare(), row),
        }
    }

    /// Only more liars than this node allows for could have attested a copy that is not.
    pub fn copy_is_whole(&self, storage: &Storage) -> bool {
        View::of(storage, self.spare()).catalog().is_ok()
    }

    pub fn abandon_copy(&mut self) {
        let spare = self.spare();
        self.litter.retain(|&(table, _)| table != spare);
        self.litter.push_front((spare, Span::ALL));
    }

    /// Makes the copy the state. Returns the submissions that had committed here and have not there.
    pub fn install_copy(
        &mut self,
        storage: &mut Storage,
        position: Position,
    ) -> Result<Vec<SubmissionId>> {
        let undone = self.undone(storage, position)?;
        self.anchor.second_table ^= true;
        self.anchor.position = position;
        self.has_state = true;
        storage.save(RECORDS, LEDGER_KEY, &self.anchor);
        self.history.clear(storage);
        self.abandon_copy();
        self.reload(storage)?;
        Ok(undone)
    }

    /// Deletes some of the rows that are of no more use.
    pub fn sweep(&mut self, storage: &mut Storage) -> Result<()> {
        let (mut count, mut bytes) = (0, 0);
        while let Some((table, span)) = self.litter.pop_front() {
            let mut doomed = Vec::new();
            let mut is_enough = false;
            for row in storage.range(table, span.bounds(), false) {
                let (row, value) = row?;
                (count, bytes) = (count + 1, bytes + value.len());
                doomed.push(row);
                is_enough = count >= SWEEP_ROWS || bytes >= SWEEP_BYTES;
                if is_enough {
                    break;
                }
            }
            doomed.iter().for_each(|row| storage.remove(table, row));
            if let Some(last) = doomed.pop().filter(|_| is_enough) {
                self.litter.push_front((table, span.after(last)));
                break;
            }
        }
        Ok(())
    }

    fn undone(&self, storage: &Storage, copy: Position) -> Result<Vec<SubmissionId>> {
        let remembered = copy.round.saturating_sub(OUTCOME_GRACE_ROUNDS);
        let span = rows::outcomes(remembered, u64::MAX);
        let mut undone = Vec::new();
        for row in self.view(storage).range(&span) {
            let (row, ours) = row?;
            let ours: Vec<Verdict> = Storage::decode(&ours)?;
            let theirs: Vec<Verdict> = storage.load(self.spare(), &row)?.unwrap_or_default();
            let is_lost = |(index, verdict): (usize, &Verdict)| {
                *verdict == Verdict::Committed && theirs.get(index) != Some(verdict)
            };
            if ours.iter().enumerate().any(is_lost) {
                undone.extend(rows::outcome_id(&row));
            }
        }
        Ok(undone)
    }

    fn spare(&self) -> Table {
        STATE[usize::from(!self.anchor.second_table)]
    }
}
