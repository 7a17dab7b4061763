//! A checkpoint: moving the sealed memtable into the store.
//!
//! 1. If the log's segment is mostly live large values, it is kept as a value file. Other large
//!    values go into one new value file, with the live entries of wasteful older files.
//! 2. The store absorbs the rows and the new ledger in one atomic step.
//! 3. Only then are the log's segments and the emptied value files deleted.
//!
//! A checkpoint that fails changes nothing that is visible, and can be tried again.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::sync::atomic::Ordering;

use quorate_wal::Log;

use super::Engine;
use super::ledger::{Ledger, Usage};
use super::logged::Logged;
use crate::layers::{KEPT, LARGE_BYTES, LATEST, Layers, Memtable, ValueWriter, bare_checksum};
use crate::rows::{Bytes, Cell, Cursor, Direction, Merge, Pointer, Span, keys};
use crate::store::{Effort, View, hash};
use crate::{ErrorKind, Result};

pub(super) struct Checkpointer {
    pub ledger: Ledger,
    due: Option<Arc<Due>>,
    last_value_file: u64,
    /// Value files with damage, which can be neither copied nor deleted.
    stuck: BTreeSet<u64>,
}

/// The log of the sealed memtable, as it was at the sealing.
struct Due {
    log: Arc<Log>,
    position: u64,
    synced: u64,
    logged: Option<Logged>,
}

impl Checkpointer {
    pub fn new(ledger: Ledger) -> Self {
        let numbers = ledger.value_files.keys().map(|id| id & !KEPT);
        Self {
            last_value_file: numbers.max().unwrap_or(0),
            ledger,
            due: None,
            stuck: BTreeSet::new(),
        }
    }

    /// Notes that a memtable with all of `log`'s visible commits is being sealed.
    pub fn expect(&mut self, log: Arc<Log>, logged: Option<Logged>) {
        self.due = Some(Arc::new(Due {
            position: log.appended(),
            synced: log.synced(),
            log,
            logged,
        }));
    }

    pub fn has_wasteful_files(&self, effort: Effort) -> bool {
        let mut files = self.ledger.value_files.iter();
        files.any(|(id, usage)| usage.is_wasteful(effort) && !self.stuck.contains(id))
    }

    /// The damaged values that held a file back may have been removed since.
    pub fn retry_stuck_files(&mut self) {
        self.stuck.clear();
    }
}

impl Engine {
    /// Returns once no memtable is sealed, doing the checkpoint if no other thread has begun it.
    pub(super) fn checkpoint(&self, effort: Effort) -> Result<()> {
        let mut checkpointer = self.checkpointer.lock();
        let layers = self.layers();
        let (Some(due), Some(sealed)) = (checkpointer.due.clone(), &layers.sealed) else {
            return Ok(());
        };
        checkpointer.last_value_file += 1;
        let value_file = checkpointer.last_value_file;
        let mut plan = Plan {
            layers: &layers,
            sealed,
            ledger: Ledger {
                position: due.position,
                log_synced: due.synced,
                ..checkpointer.ledger.clone()
            },
            unplaced: large_values(sealed)?,
            pointers: BTreeMap::new(),
            writer: layers.values.writer(value_file, self.compress),
        };
        let new_files = [value_file, value_file | KEPT];
        let discard = || (new_files.into_iter()).for_each(|id| layers.values.discard(id));
        if let Some(logged) = &due.logged
            && !self.compress
            && effort != Effort::Full
        {
            plan.keep_segment(value_file | KEPT, logged);
        }
        (plan.write_values(value_file, effort, &mut checkpointer.stuck))
            .inspect_err(|_| discard())?;
        self.store.absorb(&mut plan.rows()).inspect_err(|_| {
            if self.store.roll_back() {
                discard();
            }
        })?;

        let values = (layers.values).replaced_by(plan.ledger.value_files.keys().copied());
        let store = self.store.view();
        self.change_layers(|layers| {
            (layers.sealed, layers.store, layers.values) = (None, store, values);
        });
        checkpointer.ledger = plan.ledger;
        checkpointer.due = None;
        // The checkpoint stands even if this fails: a later one, or the next open, tries again.
        let _ = due.log.release(due.position);
        self.checkpoints.fetch_add(1, Ordering::Relaxed);
        self.compaction_alarm.ring();
        // Freeing the memtable takes a while, and writers need not wait for that.
        drop(checkpointer);
        Ok(())
    }
}

struct Plan<'a> {
    layers: &'a Layers,
    sealed: &'a Arc<Memtable>,
    ledger: Ledger,
    /// The sealed rows with large values that have no place in a value file yet.
    unplaced: Vec<(Bytes, Cell)>,
    /// The cells of the keys whose values are in the new value files.
    pointers: BTreeMap<Bytes, Option<Cell>>,
    writer: ValueWriter,
}

impl Plan<'_> {
    /// Points into the segment, unless that would leave a file that is soon worth copying.
    fn keep_segment(&mut self, file: u64, logged: &Logged) {
        let in_segment = (self.unplaced.iter()).filter(|(key, _)| logged.offset_of(key).is_some());
        let usage = Usage {
            size_bytes: logged.segment.size_bytes(),
            live_bytes: in_segment.map(|(_, cell)| cell.body().len() as u64).sum(),
        };
        if !usage.is_dense() || !self.layers.values.keep(file, &logged.segment) {
            return;
        }
        for (key, cell) in std::mem::take(&mut self.unplaced) {
            let Some(offset) = logged.offset_of(&key) else {
                self.unplaced.push((key, cell));
                continue;
            };
            let pointer = Pointer {
                file,
                offset,
                length: cell.body().len() as u32,
                checksum: Some(bare_checksum(&key, cell.body())),
            };
            (self.pointers).insert(key, Some(Cell::pointing(pointer, cell.expiry_ms())));
        }
        self.ledger.value_files.insert(file, usage);
    }

    fn write_values(&mut self, id: u64, effort: Effort, stuck: &mut BTreeSet<u64>) -> Result<()> {
        if !self.ledger.value_files.is_empty() {
            let release = |pointer| self.ledger.release(pointer);
            replaced_pointers(self.sealed, &*self.layers.store, release)?;
        }
        for (key, cell) in std::mem::take(&mut self.unplaced) {
            let pointer = self.writer.write(&key, cell.body())?;
            (self.pointers).insert(key, Some(Cell::pointing(pointer, cell.expiry_ms())));
        }

        for old in self.ledger.files_to_copy(effort, stuck) {
            match self.copy_live_entries(old) {
                Err(error) if error.kind() != ErrorKind::Damaged => return Err(error),
                _ if self.ledger.value_files[&old].live_bytes > 0 => _ = stuck.insert(old),
                _ => {}
            }
        }

        let size_bytes = self.writer.finish()?;
        let usage = Usage {
            size_bytes,
            live_bytes: size_bytes,
        };
        self.ledger.value_files.insert(id, usage);
        (self.ledger.value_files).retain(|_, usage| usage.live_bytes > 0);
        Ok(())
    }

    fn copy_live_entries(&mut self, file: u64) -> Result<()> {
        for key in self.layers.values.keys(file)? {
            if self.sealed.get(&key, LATEST).is_none()
                && let Some(cell) = self.layers.store.get(&key, hash(&key))?
                && let Some(old) = cell.pointer().filter(|pointer| pointer.file == file)
            {
                let new = match self.writer.copy(&key, old) {
                    // It stays where it is, and so does its file.
                    Err(error) if error.kind() == ErrorKind::Damaged => continue,
                    copied => copied?,
                };
                (self.pointers).insert(key, Some(Cell::pointing(new, cell.expiry_ms())));
                self.ledger.release(old);
            }
        }
        Ok(())
    }

    fn rows(&mut self) -> Merge {
        let mut own: Vec<_> = std::mem::take(&mut self.pointers).into_iter().collect();
        own.push(self.ledger.row());
        let mut rows = Merge::new(Direction::Forward);
        rows.push_rows(own);
        // This masks the removed spans, so the store's rows in them come out as removals.
        self.sealed.scan(&keys::contents(), LATEST, &mut rows);
        rows.push(stored_within(
            self.sealed.removed_spans(),
            &*self.layers.store,
        ));
        rows
    }
}

fn large_values(memtable: &Arc<Memtable>) -> Result<Vec<(Bytes, Cell)>> {
    let mut large = Vec::new();
    for row in rows_of(memtable) {
        if let (key, Some(cell)) = row?
            && cell.body().len() >= LARGE_BYTES
        {
            large.push((key, cell));
        }
    }
    Ok(large)
}

pub(super) fn rows_of(memtable: &Arc<Memtable>) -> Merge {
    let mut rows = Merge::new(Direction::Forward);
    memtable.scan(&keys::contents(), LATEST, &mut rows);
    rows
}

/// Calls `found` once for each pointer in the store that `memtable` overwrites or removes.
pub(super) fn replaced_pointers(
    memtable: &Arc<Memtable>,
    store: &dyn View,
    mut found: impl FnMut(Pointer),
) -> Result<()> {
    let removed = memtable.removed_spans();
    let mut note = |cell: Option<Cell>| cell.and_then(|cell| cell.pointer()).map(&mut found);
    for row in rows_of(memtable) {
        let (key, _) = row?;
        if !removed.iter().any(|span| span.contains(&key)) {
            note(store.get(&key, hash(&key))?);
        }
    }
    for row in stored_within(removed, store) {
        note(row?.1);
    }
    Ok(())
}

/// The store's cells within ascending `spans`.
fn stored_within(spans: Vec<Span>, store: &dyn View) -> Cursor {
    let scan = |span| {
        let mut rows = Merge::new(Direction::Forward);
        store.scan(span, &mut rows);
        rows
    };
    let rows = spans.iter().map(scan).collect::<Vec<_>>().into_iter();
    Box::new(rows.flatten().filter(|row| !matches!(row, Ok((_, None)))))
}
