//! Reads a fixed set of lsm-tree's tables.

use std::sync::Arc;

use lsm_tree::{InternalValue, SeqNo, Slice, Table};

use super::files::lsm_error;
use crate::Result;
use crate::rows::{Bytes, Cell, Direction, Merge, Row, Span};
use crate::store::View;

/// Runs of tables, newest first. The tables of a run are ascending and do not overlap, and a
/// table has at most one version of a key.
pub(super) struct Runs(pub Vec<Arc<[Table]>>);

impl View for Runs {
    fn get(&self, key: &[u8], hash: u64) -> Result<Option<Cell>> {
        for run in &self.0 {
            let index = run.partition_point(|table| last_key(table) < key);
            if let Some(table) = run.get(index).filter(|table| first_key(table) <= key)
                && let Some(item) = get(table, key, hash)?
            {
                return Ok(row(item).1);
            }
        }
        Ok(None)
    }

    fn scan(&self, span: &Span, merge: &mut Merge) {
        for run in &self.0 {
            let from = run.partition_point(|table| last_key(table) < &span.start[..]);
            let to = run.partition_point(|table| first_key(table) < &span.end[..]);
            if from >= to {
                continue;
            }
            // lsm-tree searches every block for each bound it has, so it gets only the near one.
            let (run, Span { start, end }) = (run.clone(), span.clone());
            match merge.direction() {
                Direction::Forward => {
                    let rows = (from..to).flat_map(move |index| {
                        rows(&run[index], run[index].range(Slice::from(start.clone())..))
                    });
                    merge.push(Box::new(until(rows, move |key| **key >= *end)));
                }
                Direction::Backward => {
                    let rows = (from..to).rev().flat_map(move |index| {
                        rows(
                            &run[index],
                            run[index].range(..Slice::from(end.clone())).rev(),
                        )
                    });
                    merge.push(Box::new(until(rows, move |key| **key < *start)));
                }
            }
        }
    }
}

pub(super) fn first_key(table: &Table) -> &[u8] {
    table.metadata.key_range.min()
}

pub(super) fn last_key(table: &Table) -> &[u8] {
    table.metadata.key_range.max()
}

pub(super) fn get(table: &Table, key: &[u8], hash: u64) -> Result<Option<InternalValue>> {
    let found = table.get(key, SeqNo::MAX, hash);
    found.map_err(|error| lsm_error("read", &table.path, error))
}

#[inline]
pub(super) fn row(item: InternalValue) -> Row {
    let cell = (!item.is_tombstone()).then(|| Cell(item.value.into()));
    (item.key.user_key.into(), cell)
}

pub(super) fn rows<I: Iterator<Item = lsm_tree::Result<InternalValue>>>(
    table: &Table,
    items: I,
) -> impl Iterator<Item = Result<Row>> + use<I> {
    let path = table.path.clone();
    items.map(move |item| {
        item.map(row)
            .map_err(|error| lsm_error("read", &path, error))
    })
}

fn until(
    rows: impl Iterator<Item = Result<Row>>,
    beyond: impl Fn(&Bytes) -> bool,
) -> impl Iterator<Item = Result<Row>> {
    rows.take_while(move |row| !matches!(row, Ok((key, _)) if beyond(key)))
}
