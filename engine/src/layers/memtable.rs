//! The memtable: the commits since the last checkpoint, in key order.
//!
//! A commit is applied under the write lock, so readers see all of it or none. It is
//! multi-versioned on demand: an overwritten version is kept only if a read view has pinned a
//! position at which it was the newest.

use std::collections::btree_map::Entry;
use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering};

use parking_lot::{RwLock, RwLockUpgradableReadGuard};

use super::gaps::Gaps;
use crate::Result;
use crate::rows::{Bytes, Cell, Direction, Merge, Row, Span, Write};

/// A position past every commit.
pub(crate) const LATEST: u64 = u64::MAX;

/// What a row costs in memory beside its bytes.
const ROW_OVERHEAD_BYTES: usize = 136;
/// Every read checks all range tombstones, so a memtable is full with this many.
const MAX_REMOVED_SPANS: usize = 256;
/// A scan takes the lock for a few rows at first, and for more if it goes on.
const FIRST_CHUNK_ROWS: usize = 8;
const MAX_CHUNK_ROWS: usize = 256;

pub(crate) struct Memtable {
    contents: RwLock<Contents>,
    /// The highest position that a reader has pinned.
    pinned: AtomicU64,
    bytes: AtomicUsize,
    removed_spans: AtomicUsize,
}

#[derive(Default)]
struct Contents {
    newest: BTreeMap<Key, Version>,
    older: Older,
    /// Range tombstones, with their positions. They hide rows of lower layers only: the rows of
    /// this memtable got point tombstones.
    removed: Vec<(u64, Span)>,
    /// Spans known to be empty in this memtable merged with all layers beneath it.
    gaps: Gaps,
    position: u64,
}

/// Overwritten versions that a read view may need, by key and position.
type Older = BTreeMap<(Key, u64), Option<Cell>>;

/// Ordered as its bytes are. `abbreviated` holds the first 16, so most comparisons follow no
/// pointer.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
struct Key {
    abbreviated: (u64, u64),
    bytes: Bytes,
}

struct Version {
    position: u64,
    cell: Option<Cell>,
}

impl Key {
    #[inline]
    fn new(bytes: Bytes) -> Self {
        let abbreviated = bytes.first_chunk().copied().unwrap_or_else(|| {
            let mut padded = [0; 16];
            padded[..bytes.len()].copy_from_slice(&bytes);
            padded
        });
        let abbreviated = u128::from_be_bytes(abbreviated);
        let abbreviated = ((abbreviated >> 64) as u64, abbreviated as u64);
        Self { abbreviated, bytes }
    }

    fn range(span: &Span) -> std::ops::Range<Self> {
        Self::new(span.start.clone())..Self::new(span.end.clone())
    }
}

impl Memtable {
    /// An empty memtable for the commits after `position`.
    pub(crate) fn new(position: u64) -> Arc<Self> {
        Arc::new(Self {
            contents: RwLock::new(Contents {
                position,
                ..Contents::default()
            }),
            pinned: AtomicU64::new(0),
            bytes: AtomicUsize::new(0),
            removed_spans: AtomicUsize::new(0),
        })
    }

    /// An empty memtable to lie on top of this one, which takes no more commits.
    pub(crate) fn successor(&self, position: u64) -> Arc<Self> {
        debug_assert!(
            self.contents.read().position <= position,
            "a memtable starts at or after the last commit of the one beneath it"
        );
        let successor = Self::new(position);
        successor.contents.write().gaps = self.contents.read().gaps.clone();
        successor
    }

    /// Applies one commit. `before` runs first, with the write lock already held.
    pub(crate) fn apply(&self, position: u64, writes: Vec<Write>, before: impl FnOnce(&[Write])) {
        let contents = &mut *self.contents.write();
        before(&writes);
        let pinned = self.pinned.load(Ordering::Relaxed);
        let older = &mut contents.older;
        let mut overwrite = |key: &Key, old: Version| {
            if old.position <= pinned {
                older.insert((key.clone(), old.position), old.cell);
            }
        };
        // Overwrites count in full, so that this also bounds the log.
        let mut bytes = 0;
        for write in writes {
            bytes += write.encoded_bytes() + ROW_OVERHEAD_BYTES;
            if let Write::Key(key, Some(_)) = &write {
                contents.gaps.fill(key);
            }
            match write {
                Write::Key(key, cell) => match contents.newest.entry(Key::new(key)) {
                    Entry::Vacant(entry) => _ = entry.insert(Version { position, cell }),
                    Entry::Occupied(mut entry) => {
                        let old = entry.insert(Version { position, cell });
                        overwrite(entry.key(), old);
                    }
                },
                Write::RemoveSpan(span) => {
                    let rows = contents.newest.range_mut(Key::range(&span));
                    for (key, version) in rows.filter(|(_, version)| version.cell.is_some()) {
                        let cell = None;
                        overwrite(key, std::mem::replace(version, Version { position, cell }));
                    }
                    contents.removed.push((position, span));
                    self.removed_spans.fetch_add(1, Ordering::Relaxed);
                }
            }
        }
        contents.position = position;
        self.bytes.fetch_add(bytes, Ordering::Relaxed);
    }

    /// Returns the position of the last commit, and keeps the versions at it readable from now on.
    pub(crate) fn pin(&self) -> u64 {
        let contents = self.contents.read();
        debug_assert!(
            self.pinned.load(Ordering::Relaxed) <= contents.position,
            "the pinned position only rises"
        );
        self.pinned.store(contents.position, Ordering::Relaxed);
        contents.position
    }

    /// `None` if only lower layers can tell; `Some(None)` for a tombstone.
    pub(crate) fn get(&self, key: &[u8], position: u64) -> Option<Option<Cell>> {
        let contents = self.contents.read();
        let row = contents.newest.get_key_value(&Key::new(key.into()));
        row.and_then(|(key, newest)| contents.visible(key, newest, position))
            .or_else(|| {
                let mut removed = contents.removed_at(position);
                removed.any(|span| span.contains(key)).then_some(None)
            })
    }

    /// Adds the rows within `span` to `merge`, and its range tombstones as masks over lower layers.
    pub(crate) fn scan(self: &Arc<Self>, span: &Span, position: u64, merge: &mut Merge) {
        if self.bytes() == 0 {
            return;
        }
        merge.push(Box::new(Chunks {
            table: self.clone(),
            rest: span.clone(),
            direction: merge.direction(),
            position,
            chunk: VecDeque::new(),
            chunk_rows: FIRST_CHUNK_ROWS,
        }));
        if self.removes_spans() {
            let contents = self.contents.read();
            let masks = contents.removed_at(position);
            (masks.map(|removed| removed.intersection(span)))
                .filter(|mask| !mask.is_empty())
                .for_each(|mask| merge.mask(mask));
        }
    }

    pub(crate) fn skip_gap(&self, span: &mut Span, direction: Direction, position: u64) {
        self.contents.read().gaps.skip(span, direction, position);
    }

    /// Notes that `span` had no key at `position`, unless one was written there since.
    pub(crate) fn add_gap(&self, span: Span, position: u64) {
        let contents = self.contents.upgradable_read();
        let mut rows = contents.newest.range(Key::range(&span));
        if contents.position == position || rows.all(|(_, row)| row.position <= position) {
            RwLockUpgradableReadGuard::upgrade(contents)
                .gaps
                .add(position, span);
        }
    }

    /// The range tombstones, ascending and without overlap.
    pub(crate) fn removed_spans(&self) -> Vec<Span> {
        Span::coalesce(self.contents.read().removed_at(LATEST).cloned().collect())
    }

    pub(crate) fn removes_spans(&self) -> bool {
        self.removed_spans.load(Ordering::Relaxed) > 0
    }

    pub(crate) fn bytes(&self) -> usize {
        self.bytes.load(Ordering::Relaxed)
    }

    pub(crate) fn is_full(&self, capacity_bytes: usize) -> bool {
        self.bytes() >= capacity_bytes
            || self.removed_spans.load(Ordering::Relaxed) >= MAX_REMOVED_SPANS
    }
}

impl Contents {
    fn visible(&self, key: &Key, newest: &Version, position: u64) -> Option<Option<Cell>> {
        if newest.position <= position {
            return Some(newest.cell.clone());
        }
        let mut versions = self.older.range((key.clone(), 0)..=(key.clone(), position));
        versions.next_back().map(|(_, cell)| cell.clone())
    }

    fn removed_at(&self, position: u64) -> impl Iterator<Item = &Span> {
        let removed = self.removed.iter();
        (removed.take_while(move |(at, _)| *at <= position)).map(|(_, span)| span)
    }
}

/// A cursor that copies rows out in chunks, so that it holds no lock between calls.
struct Chunks {
    table: Arc<Memtable>,
    rest: Span,
    direction: Direction,
    position: u64,
    chunk: VecDeque<Row>,
    chunk_rows: usize,
}

impl Chunks {
    fn refill(&mut self) {
        let contents = self.table.contents.read();
        let mut rows = contents.newest.range(Key::range(&self.rest));
        self.chunk.reserve(self.chunk_rows);
        for taken in 1..=self.chunk_rows {
            let Some((key, newest)) = self.direction.next(&mut rows) else {
                self.rest.end = self.rest.start.clone();
                return;
            };
            if let Some(cell) = contents.visible(key, newest, self.position) {
                self.chunk.push_back((key.bytes.clone(), cell));
            }
            if taken == self.chunk_rows {
                self.rest.pass(&key.bytes, self.direction);
            }
        }
        self.chunk_rows = MAX_CHUNK_ROWS.min(self.chunk_rows * 2);
    }
}

impl Iterator for Chunks {
    type Item = Result<Row>;

    fn next(&mut self) -> Option<Self::Item> {
        while self.chunk.is_empty() && !self.rest.is_empty() {
            self.refill();
        }
        self.chunk.pop_front().map(Ok)
    }
}
