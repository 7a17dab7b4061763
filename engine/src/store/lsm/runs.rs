//! Reads a fixed set of tables.

use std::ops::Range;
use std::sync::Arc;

use super::reader::{BlockRows, Reader};
use crate::Result;
use crate::rows::{Cell, Direction, Merge, Row, Span};
use crate::store::StoreView;

/// Tables that are ascending and do not overlap. A table has at most one version of a key.
pub(super) type Run = Arc<[Arc<Reader>]>;

/// Newest first.
pub(super) struct Runs(pub Vec<Run>);

impl StoreView for Runs {
    fn get(&self, key: &[u8], hash: u64) -> Result<Option<Cell>> {
        for run in &self.0 {
            let index = run.partition_point(|table| table.last_key() < key);
            if let Some(table) = run.get(index).filter(|table| table.first_key() <= key)
                && let Some(cell) = table.get(key, hash)?
            {
                return Ok(cell);
            }
        }
        Ok(None)
    }

    fn scan(&self, span: &Span, merge: &mut Merge) {
        for run in &self.0 {
            let from = run.partition_point(|table| table.last_key() < &span.start[..]);
            let to = run.partition_point(|table| table.first_key() < &span.end[..]);
            if from < to {
                merge.push(Box::new(RunCursor {
                    run: run.clone(),
                    span: span.clone(),
                    direction: merge.direction(),
                    table: from,
                    block: BlockRows::default(),
                    tables: from..to,
                    blocks: 0..0,
                    rows: 0..0,
                }));
            }
        }
    }
}

/// The rows of one run within a span.
struct RunCursor {
    run: Run,
    span: Span,
    direction: Direction,
    table: usize,
    block: BlockRows,
    /// What is left of the run, of the current table, and of the current block.
    tables: Range<usize>,
    blocks: Range<usize>,
    rows: Range<usize>,
}

impl RunCursor {
    /// Moves to the next block, and tells whether there is one.
    fn advance(&mut self) -> Result<bool> {
        let Span { start, end } = &self.span;
        loop {
            if let Some(number) = self.direction.next(&mut self.blocks) {
                self.run[self.table].load(number, &mut self.block)?;
                self.rows = self.block.count_before(start)..self.block.count_before(end);
                return Ok(true);
            }
            let Some(table) = self.direction.next(&mut self.tables) else {
                return Ok(false);
            };
            let index = self.run[table].index()?;
            self.table = table;
            self.blocks = index.find(start)..index.len().min(index.find(end) + 1);
        }
    }
}

impl Iterator for RunCursor {
    type Item = Result<Row>;

    fn next(&mut self) -> Option<Self::Item> {
        loop {
            if let Some(number) = self.direction.next(&mut self.rows) {
                return Some(Ok(self.block.row(number)));
            }
            match self.advance() {
                Ok(true) => {}
                Ok(false) => return None,
                Err(error) => return Some(Err(error)),
            }
        }
    }
}
