//! The state as it is, as it was some rounds ago, or as it would be after pending writes.

use std::iter;

use bytes::Bytes;
use quorate_engine::{Error, ErrorKind, Result};

use super::rows;
use crate::catalog::Catalog;
use crate::runtime::{MAX_KEY_BYTES, Span, Storage, Table, Writes};
use crate::voting::submission::{
    AbortReason, Read, RowsDigest, SubmissionId, Update, Verdict, VerifiedSubmission, Write,
    split_stored,
};

pub(crate) struct View<'a> {
    storage: &'a Storage,
    table: Table,
    /// The first layer that has a row hides that row in the others, and in the table.
    layers: Vec<&'a Writes>,
}

impl<'a> View<'a> {
    pub(super) fn of(storage: &'a Storage, table: Table) -> Self {
        Self::layered(storage, table, Vec::new())
    }

    pub(super) fn layered(storage: &'a Storage, table: Table, layers: Vec<&'a Writes>) -> Self {
        Self {
            storage,
            table,
            layers,
        }
    }

    #[must_use]
    pub(crate) fn under(mut self, layer: &'a Writes) -> Self {
        self.layers.insert(0, layer);
        self
    }

    pub(crate) fn get(&self, row: &[u8]) -> Result<Option<Bytes>> {
        match self.layers.iter().find_map(|layer| layer.get(row)) {
            Some(value) => Ok(value.clone()),
            None => self.storage.get(self.table, row),
        }
    }

    pub(crate) fn range(
        &self,
        span: &Span,
    ) -> impl Iterator<Item = Result<(Bytes, Bytes)>> + use<'a> {
        let mut merged = Writes::new();
        for layer in self.layers.iter().rev().filter(|_| !span.is_empty()) {
            let rows = layer.range::<[u8], _>(span.bounds());
            merged.extend(rows.map(|(row, value)| (row.clone(), value.clone())));
        }
        let reverse = span.reverse;
        let mut layered: Vec<_> = merged.into_iter().collect();
        if reverse {
            layered.reverse();
        }
        let mut layered = layered.into_iter().peekable();
        let stored = self.storage.range(self.table, span.bounds(), reverse);
        let mut stored = stored.peekable();
        iter::from_fn(move || {
            loop {
                match (layered.peek(), stored.peek()) {
                    (Some((over, _)), Some(Ok((under, _)))) if over == under => {
                        stored.next();
                    }
                    (Some((over, _)), Some(Ok((under, _)))) if (over < under) != reverse => {}
                    (Some(_), None) => {}
                    _ => return stored.next(),
                }
                if let (row, Some(value)) = layered.next()? {
                    return Some(Ok((row, value)));
                }
            }
        })
    }

    pub(crate) fn catalog(&self) -> Result<Catalog> {
        let missing = || Error::new(ErrorKind::Damaged, "the committed state has no catalog");
        Storage::decode(&self.get(rows::CATALOG)?.ok_or_else(missing)?)
    }

    /// Whether a read set still holds.
    pub(crate) fn confirms(&self, reads: &[Read]) -> Result<bool> {
        for read in reads {
            let holds = match read {
                // No such key can be stored, and the engine may refuse to look for it.
                Read::Key { key, value, .. } if key.len() > MAX_KEY_BYTES => value.is_none(),
                Read::Key { keyspace, key, .. } => {
                    let stored = self.get(&rows::data(*keyspace, key))?;
                    *read == Read::key(*keyspace, key.clone(), stored.as_ref())
                }
                Read::Range {
                    keyspace,
                    span,
                    rows: seen,
                } => {
                    let seen_rows = usize::try_from(seen.count).unwrap_or(usize::MAX);
                    let found = self.range(&rows::data_span(*keyspace, span));
                    let mut digest = RowsDigest::default();
                    for row in found.take(seen_rows.saturating_add(1)) {
                        let (row, stored) = row?;
                        digest = digest.with(&rows::key_of(&row), &stored);
                    }
                    digest == *seen
                }
            };
            if !holds {
                return Ok(false);
            }
        }
        Ok(true)
    }

    /// Whether a submission has run or expired, if this is the state after `round`.
    pub(super) fn is_finished(&self, id: SubmissionId, round: u64) -> Result<bool> {
        Ok(id.expires <= round || self.get(&rows::outcome(id))?.is_some())
    }

    /// How one update of `submission` ends if it comes next.
    pub(crate) fn verdict(
        &self,
        catalog: &Catalog,
        submission: &VerifiedSubmission,
        update: &Update,
    ) -> Result<Verdict> {
        let exists = |(_, keyspace)| {
            let (entry, name) = (
                catalog.keyspaces.get(&keyspace),
                submission.contents.names.get(&keyspace),
            );
            entry.is_some_and(|entry| entry.is_voting() && Some(&entry.name) == name)
        };
        let is_current = |write: &Write| {
            let keys = &catalog.keyspaces[&write.keyspace].keys;
            let sealed = write.stored.as_ref().and_then(split_stored);
            sealed.is_none_or(|(epoch, _)| keys.accepts(epoch))
        };
        let reason = if catalog.check_admitted(&submission.author).is_err() {
            AbortReason::Revoked
        } else if !update.rights().all(exists) {
            AbortReason::KeyspaceDropped
        } else if !update.writes.iter().all(is_current) {
            AbortReason::KeyReplaced
        } else if !self.confirms(&update.reads)? {
            AbortReason::Conflict
        } else {
            return Ok(Verdict::Committed);
        };
        Ok(Verdict::Aborted(reason))
    }
}
