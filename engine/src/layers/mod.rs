//! The read path. A key's cell comes from the first of these that knows the key:
//!
//! 1. the active memtable, which takes the commits;
//! 2. the frozen memtable, while a checkpoint flushes it into the store;
//! 3. the store, whose large values are pointers into value files.

mod gaps;
mod large;
mod memtable;
mod row_cache;

use std::sync::Arc;

pub(crate) use large::{KEPT, LARGE_BYTES, ValueFiles, ValueWriter, bare_checksum, large_put};
pub(crate) use memtable::{LATEST, Memtable};
pub(crate) use row_cache::RowCache;

use crate::rows::{Bytes, Cell, Direction, Merge, Row, Span, now_ms};
use crate::store::{self, StoreView};
use crate::{Result, Value};

/// A scan that starts by skipping more tombstones than this records them as a gap.
const MIN_GAP_ROWS: usize = 16;

/// One immutable set of layers. Freezing, checkpoints and compactions each publish a new one.
#[derive(Clone)]
pub(crate) struct Layers {
    pub active: Arc<Memtable>,
    pub frozen: Option<Arc<Memtable>>,
    pub store: Arc<dyn StoreView>,
    pub values: ValueFiles,
}

impl Layers {
    /// The cell of `key` as of the commit at `position`, expired or not.
    pub(crate) fn cell(&self, key: &[u8], hash: u64, position: u64) -> Result<Option<Cell>> {
        match self.memtables().find_map(|table| table.get(key, position)) {
            Some(cell) => Ok(cell),
            None => self.store.get(key, hash),
        }
    }

    /// The value of a cell that came from these layers.
    #[inline]
    pub(crate) fn value(&self, key: &[u8], cell: Cell) -> Result<Value> {
        match cell.pointer() {
            Some(pointer) => self.values.read(key, pointer),
            None => Ok(cell.into_value()),
        }
    }

    pub(crate) fn memtable_bytes(&self) -> usize {
        self.memtables().map(|table| table.bytes()).sum()
    }

    fn memtables(&self) -> impl Iterator<Item = &Arc<Memtable>> {
        std::iter::once(&self.active).chain(&self.frozen)
    }
}

/// A consistent view for reads: the database as of the commit at `position`, with expiry judged at
/// `now_ms`. Snapshots, iterators and transactions each hold one.
#[derive(Clone)]
pub(crate) struct ReadView {
    pub layers: Arc<Layers>,
    pub position: u64,
    pub now_ms: u64,
}

impl ReadView {
    pub(crate) fn new(layers: Arc<Layers>) -> Self {
        Self {
            position: layers.active.pin(),
            now_ms: now_ms(),
            layers,
        }
    }

    /// The cell of `key`, unless it has expired.
    pub(crate) fn cell(&self, key: &[u8]) -> Result<Option<Cell>> {
        let cell = self.layers.cell(key, store::hash(key), self.position)?;
        Ok(cell.filter(|cell| cell.is_live(|| self.now_ms)))
    }

    pub(crate) fn get(&self, key: &[u8]) -> Result<Option<Value>> {
        let value = |cell| self.layers.value(key, cell);
        self.cell(key)?.map(value).transpose()
    }

    /// The live rows within `span`.
    pub(crate) fn scan(&self, span: &Span, direction: Direction) -> Scan {
        self.scan_beneath(Merge::new(direction), span)
    }

    /// The live rows within `span`, beneath the layers that `merge` already has.
    pub(crate) fn scan_beneath(&self, mut merge: Merge, span: &Span) -> Scan {
        let (active, mut span) = (&self.layers.active, span.clone());
        active.skip_gap(&mut span, merge.direction(), self.position);
        // A transaction's uncommitted tombstones must not be recorded as a gap for other readers.
        let shared = !merge.has_layers();
        self.add_layers(&mut merge, &span);
        Scan {
            merge,
            now_ms: self.now_ms,
            start: shared.then(|| (active.clone(), self.position, span)),
        }
    }

    /// The rows within `span`, with tombstones and expired cells.
    pub(crate) fn rows(&self, span: &Span, direction: Direction) -> Merge {
        let mut merge = Merge::new(direction);
        self.add_layers(&mut merge, span);
        merge
    }

    fn add_layers(&self, merge: &mut Merge, span: &Span) {
        for table in self.layers.memtables() {
            if !merge.hides(span) {
                table.scan(span, self.position, merge);
            }
        }
        if !merge.hides(span) {
            self.layers.store.scan(span, merge);
        }
    }
}

/// The live rows of a span, without tombstones and expired cells.
pub(crate) struct Scan {
    merge: Merge,
    now_ms: u64,
    /// Set until the first row is read: the memtable, position and span with which to record any
    /// tombstones before that row as a gap.
    start: Option<(Arc<Memtable>, u64, Span)>,
}

impl Scan {
    fn first_present(&mut self) -> Option<Result<Row>> {
        let (active, position, mut gap) = self.start.take()?;
        let mut removed = 0;
        let first = self.merge.find(|row| {
            removed += 1;
            !matches!(row, Ok((_, None)))
        });
        if removed > MIN_GAP_ROWS {
            match (&first, self.merge.direction()) {
                (Some(Err(_)), _) => return first,
                (Some(Ok((key, _))), Direction::Forward) => gap.end = key[..].into(),
                (Some(Ok((key, _))), Direction::Backward) => gap.start = Span::successor(key),
                (None, _) => {}
            }
            active.add_gap(gap, position);
        }
        first
    }
}

impl Iterator for Scan {
    type Item = Result<(Bytes, Cell)>;

    #[inline(always)]
    fn next(&mut self) -> Option<Self::Item> {
        loop {
            let row = match self.start {
                Some(_) => self.first_present(),
                None => self.merge.next(),
            };
            match row? {
                Ok((key, Some(cell))) if cell.is_live(|| self.now_ms) => {
                    return Some(Ok((key, cell)));
                }
                Ok(_) => {}
                Err(error) => return Some(Err(error)),
            }
        }
    }
}
