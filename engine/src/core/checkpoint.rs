//! A checkpoint flushes the frozen memtable into the store.
//!
//! 1. If the log's segment is mostly live large values, it is kept as a value file. Other large
//!    values go into one new value file, with the live entries of older files that are being
//!    garbage-collected.
//! 2. The store ingests the rows and the new checkpoint metadata in one atomic step.
//! 3. Only then are the log's segments and the emptied value files deleted.
//!
//! A checkpoint that fails changes nothing that is visible, and can be tried again.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::sync::atomic::Ordering;

use quorate_wal::Log;

use super::Engine;
use super::logged_values::LoggedValues;
use super::meta::{CheckpointMeta, Usage};
use crate::layers::{KEPT, LARGE_BYTES, LATEST, Layers, Memtable, ValueWriter, bare_checksum};
use crate::rows::{Bytes, Cell, Cursor, Direction, Merge, Pointer, Span, keys};
use crate::store::{Effort, StoreView, hash};
use crate::{ErrorKind, Result};

/// The state behind the checkpoint lock.
pub(super) struct Checkpointer {
    pub meta: CheckpointMeta,
    /// Set exactly while a memtable is frozen.
    pending: Option<Arc<PendingCheckpoint>>,
    last_value_file: u64,
    /// Value files with damage, which can be neither copied nor deleted.
    damaged_files: BTreeSet<u64>,
}

/// The log and its watermarks at the time when the memtable was frozen.
struct PendingCheckpoint {
    log: Arc<Log>,
    position: u64,
    synced: u64,
    logged: Option<LoggedValues>,
}

impl Checkpointer {
    pub(super) fn new(meta: CheckpointMeta) -> Self {
        let numbers = meta.value_files.keys().map(|id| id & !KEPT);
        Self {
            last_value_file: numbers.max().unwrap_or(0),
            meta,
            pending: None,
            damaged_files: BTreeSet::new(),
        }
    }

    /// Schedules the checkpoint of a memtable that is being frozen with all of `log`'s visible
    /// commits.
    pub(super) fn schedule(&mut self, log: Arc<Log>, logged: Option<LoggedValues>) {
        debug_assert!(
            self.pending.is_none(),
            "the previous checkpoint has finished"
        );
        self.pending = Some(Arc::new(PendingCheckpoint {
            position: log.appended(),
            synced: log.synced(),
            log,
            logged,
        }));
    }

    pub(super) fn has_wasteful_files(&self, effort: Effort) -> bool {
        let mut files = self.meta.value_files.iter();
        files.any(|(id, usage)| usage.is_wasteful(effort) && !self.damaged_files.contains(id))
    }

    /// Lets garbage collection try the damaged files again: the keys whose values could not be
    /// copied may have been removed since.
    pub(super) fn retry_damaged_files(&mut self) {
        self.damaged_files.clear();
    }
}

impl Engine {
    /// Returns once no memtable is frozen, doing the checkpoint if no other thread has begun it.
    pub(super) fn checkpoint(&self, effort: Effort) -> Result<()> {
        let mut checkpointer = self.checkpointer.lock();
        let layers = self.layers();
        debug_assert_eq!(
            checkpointer.pending.is_some(),
            layers.frozen.is_some(),
            "a checkpoint is pending exactly while a memtable is frozen"
        );
        let (Some(pending), Some(frozen)) = (checkpointer.pending.clone(), &layers.frozen) else {
            return Ok(());
        };
        debug_assert!(
            checkpointer.meta.position <= pending.position && pending.synced <= pending.position,
            "a checkpoint never goes back, and covers all that its log had synced"
        );
        checkpointer.last_value_file += 1;
        let value_file = checkpointer.last_value_file;
        let mut plan = Plan {
            layers: &layers,
            frozen,
            meta: CheckpointMeta {
                position: pending.position,
                log_synced: pending.synced,
                ..checkpointer.meta.clone()
            },
            unplaced: large_values(frozen)?,
            pointers: BTreeMap::new(),
            writer: layers.values.writer(value_file, self.compress),
        };
        let new_files = [value_file, value_file | KEPT];
        let discard = || (new_files.into_iter()).for_each(|id| layers.values.discard(id));
        if let Some(logged) = &pending.logged
            && !self.compress
            && effort != Effort::Full
        {
            plan.keep_segment(value_file | KEPT, logged);
        }
        (plan.write_values(value_file, effort, &mut checkpointer.damaged_files))
            .inspect_err(|_| discard())?;
        self.store.ingest(&mut plan.rows()).inspect_err(|_| {
            if self.store.roll_back() {
                discard();
            }
        })?;

        let values = (layers.values).replaced_by(plan.meta.value_files.keys().copied());
        let store = self.store.view();
        self.change_layers(|layers| {
            (layers.frozen, layers.store, layers.values) = (None, store, values);
        });
        checkpointer.meta = plan.meta;
        checkpointer.pending = None;
        // The checkpoint stands even if this fails: a later one, or the next open, tries again.
        let _ = pending.log.release(pending.position);
        self.checkpoints.fetch_add(1, Ordering::Relaxed);
        self.compaction_wakeup.wake();
        // Freeing the memtable takes a while, and writers need not wait for that.
        drop(checkpointer);
        Ok(())
    }
}

/// One checkpoint in the making. Nothing in it is visible until the store has ingested its rows.
struct Plan<'a> {
    layers: &'a Layers,
    frozen: &'a Arc<Memtable>,
    meta: CheckpointMeta,
    /// The frozen memtable's large values that are in no value file yet.
    unplaced: Vec<(Bytes, Cell)>,
    /// The cells of the keys whose values are in the new value files.
    pointers: BTreeMap<Bytes, Option<Cell>>,
    writer: ValueWriter,
}

impl Plan<'_> {
    /// Keeps the log segment as the value file `file`, unless it has so much garbage that it would
    /// soon be collected.
    fn keep_segment(&mut self, file: u64, logged: &LoggedValues) {
        let in_segment = (self.unplaced.iter()).filter(|(key, _)| logged.offset_of(key).is_some());
        let usage = Usage {
            size_bytes: logged.segment.size_bytes(),
            live_bytes: in_segment.map(|(_, cell)| cell.body().len() as u64).sum(),
        };
        debug_assert!(
            usage.live_bytes <= usage.size_bytes,
            "the values fit in their segment"
        );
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
        self.meta.value_files.insert(file, usage);
    }

    /// Writes the value file `id`, with the unplaced values and those that garbage collection
    /// moves, and updates the count of live bytes of every file.
    fn write_values(
        &mut self,
        id: u64,
        effort: Effort,
        damaged_files: &mut BTreeSet<u64>,
    ) -> Result<()> {
        if !self.meta.value_files.is_empty() {
            let release = |pointer| self.meta.release(pointer);
            replaced_pointers(self.frozen, &*self.layers.store, release)?;
        }
        for (key, cell) in std::mem::take(&mut self.unplaced) {
            let pointer = self.writer.write(&key, cell.body())?;
            (self.pointers).insert(key, Some(Cell::pointing(pointer, cell.expiry_ms())));
        }

        for old in self.meta.files_to_copy(effort, damaged_files) {
            match self.copy_live_entries(old) {
                Err(error) if error.kind() != ErrorKind::Damaged => return Err(error),
                _ if self.meta.value_files[&old].live_bytes > 0 => _ = damaged_files.insert(old),
                _ => {}
            }
        }

        let size_bytes = self.writer.finish()?;
        let usage = Usage {
            size_bytes,
            live_bytes: size_bytes,
        };
        let replaced = self.meta.value_files.insert(id, usage);
        debug_assert!(replaced.is_none(), "a new value file has an unused id");
        (self.meta.value_files).retain(|_, usage| usage.live_bytes > 0);
        Ok(())
    }

    fn copy_live_entries(&mut self, file: u64) -> Result<()> {
        for key in self.layers.values.keys(file)? {
            if self.frozen.get(&key, LATEST).is_none()
                && let Some(cell) = self.layers.store.get(&key, hash(&key))?
                && let Some(old) = cell.pointer().filter(|pointer| pointer.file == file)
            {
                let new = match self.writer.copy(&key, old) {
                    // A damaged value cannot be copied, so its file is not deleted.
                    Err(error) if error.kind() == ErrorKind::Damaged => continue,
                    copied => copied?,
                };
                (self.pointers).insert(key, Some(Cell::pointing(new, cell.expiry_ms())));
                self.meta.release(old);
            }
        }
        Ok(())
    }

    fn rows(&mut self) -> Merge {
        let mut own: Vec<_> = std::mem::take(&mut self.pointers).into_iter().collect();
        own.push(self.meta.row());
        let mut rows = Merge::new(Direction::Forward);
        rows.push_rows(own);
        // The memtable's range tombstones become masks, so the store's rows under them come out as
        // point tombstones.
        self.frozen.scan(&keys::contents(), LATEST, &mut rows);
        rows.push(stored_within(
            self.frozen.removed_spans(),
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
    store: &dyn StoreView,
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
fn stored_within(spans: Vec<Span>, store: &dyn StoreView) -> Cursor {
    let scan = |span| {
        let mut rows = Merge::new(Direction::Forward);
        store.scan(span, &mut rows);
        rows
    };
    let rows = spans.iter().map(scan).collect::<Vec<_>>().into_iter();
    Box::new(rows.flatten().filter(|row| !matches!(row, Ok((_, None)))))
}
