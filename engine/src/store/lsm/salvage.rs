//! Reads the intact rows of a damaged tree.
//!
//! A row is kept only if no damaged block could hold a newer version of it. A table that cannot be
//! opened at all says nothing of its keys, so older versions of them do come back; the report
//! then names no range.

use std::path::Path;
use std::sync::Arc;

use lsm_tree::{InternalValue, SeqNo, Table};

use super::error::lsm_error;
use super::files::{Manifest, ManifestEntry, Opener, check_whole, table_ids};
use crate::rows::{Bytes, Cell, Cursor, Direction, Merge, Row, Span};
use crate::store::{DamageList, StoreView, Tuning, hash};
use crate::{Error, Result};

/// Tables in no order: the sequence numbers of their rows tell which is newest.
#[derive(Clone)]
struct Tables {
    tables: Arc<[Table]>,
    damage: DamageList,
}

pub(in crate::store) fn salvage(
    folder: &Path,
    tuning: Tuning,
    damage: &DamageList,
) -> Arc<dyn StoreView> {
    let report = |error| damage.lock().push((error, None));
    let opener = Opener::new(folder, tuning);
    let mut mismatches = Vec::new();
    let listed: Vec<ManifestEntry> = match Manifest::read(folder) {
        Ok(manifest) => {
            let mismatch = |table| check_whole(folder, table).err();
            mismatches.extend(manifest.tables().filter_map(mismatch));
            if mismatches.is_empty()
                && let Ok(runs) = opener.open_all(&manifest)
            {
                return Arc::new(runs);
            }
            manifest.tables().collect()
        }
        Err(error) => {
            report(error);
            let ids = table_ids(folder).map_err(report).unwrap_or_default();
            (ids.into_iter().map(|id| ManifestEntry { id, checksum: 0 })).collect()
        }
    };
    let open = |table| opener.open(table).map_err(report).ok();
    let tables: Arc<[Table]> = listed.into_iter().filter_map(open).collect();
    // A wrong whole-file checksum does not say which keys are lost, if any. Reading the blocks
    // will.
    let no_keys = Span::new(Bytes::default(), Bytes::default());
    let mismatches = mismatches.into_iter();
    (damage.lock()).extend(mismatches.map(|error| (error, Some(no_keys.clone()))));
    let damage = damage.clone();
    Arc::new(Tables { tables, damage })
}

impl StoreView for Tables {
    fn get(&self, key: &[u8], hash: u64) -> Result<Option<Cell>> {
        let mut newest: Option<InternalValue> = None;
        let mut doubt: Option<(u64, Error)> = None;
        let spans = |table: &&Table| first_key(table) <= key && key <= last_key(table);
        for table in self.tables.iter().filter(spans) {
            // A damaged filter need not cost the row.
            let found = table.get(key, SeqNo::MAX, hash).or_else(|error| {
                let key = lsm_tree::Slice::from(key);
                table
                    .range(key.clone()..=key)
                    .next()
                    .transpose()
                    .map_err(|_| lsm_error("read", &table.path, error))
            });
            match found {
                Ok(item) => {
                    let versions = newest.into_iter().chain(item);
                    newest = versions.max_by_key(|item| item.key.seqno);
                }
                Err(error) => {
                    let doubts = doubt
                        .into_iter()
                        .chain([(table.get_highest_seqno(), error)]);
                    doubt = doubts.max_by_key(|(number, _)| *number);
                }
            }
        }
        match doubt {
            Some((number, error)) if newest.as_ref().is_none_or(|item| item.key.seqno < number) => {
                Err(error)
            }
            _ => Ok(newest.and_then(|item| row(item).1)),
        }
    }

    fn scan(&self, span: &Span, merge: &mut Merge) {
        assert_eq!(
            merge.direction(),
            Direction::Forward,
            "a salvage scans only forward"
        );
        let mut keys = Merge::new(Direction::Forward);
        for table in self.tables.iter() {
            keys.push(self.readable_rows(table, span));
        }
        let tables = self.clone();
        // A key whose lookup fails lies within a damaged block, whose span is already reported.
        merge.push(Box::new(keys.filter_map(move |row| {
            let (key, _) = row.ok()?;
            let cell = tables.get(&key, hash(&key)).ok()?;
            Some(Ok((key, cell)))
        })));
    }
}

impl Tables {
    fn readable_rows(&self, table: &Table, span: &Span) -> Cursor {
        let whole = Span::new(first_key(table).into(), Span::successor(last_key(table)));
        let mut rest = whole.intersection(span);
        if rest.is_empty() {
            return Box::new(std::iter::empty());
        }
        let bounds = lsm_tree::Slice::from(rest.start.clone())..rest.end.clone().into();
        let path = table.path.clone();
        let mut rows = (table.range(bounds)).map(move |item| {
            item.map(row)
                .map_err(|error| lsm_error("read", &path, error))
        });
        let (damage, blocks) = (self.damage.clone(), table.metadata.data_block_count);
        Box::new(std::iter::from_fn(move || {
            // After an error, a table's iterator goes on with the next block.
            let mut first_error = None;
            let row = (rows.by_ref().take(blocks as usize + 1)).find_map(|row| {
                row.map_err(|error| _ = first_error.get_or_insert(error))
                    .ok()
            });
            if let Some(error) = first_error {
                let end = row.as_ref().map_or(&rest.end, |(key, _)| key).clone();
                let lost = Span::new(rest.start.clone(), end);
                damage.lock().push((error, Some(lost)));
            }
            rest.pass(&row.as_ref()?.0, Direction::Forward);
            row.map(Ok)
        }))
    }
}

fn first_key(table: &Table) -> &[u8] {
    table.metadata.key_range.min()
}

fn last_key(table: &Table) -> &[u8] {
    table.metadata.key_range.max()
}

fn row(item: InternalValue) -> Row {
    let cell = (!item.is_tombstone()).then(|| Cell(item.value.into()));
    (item.key.user_key.into(), cell)
}
