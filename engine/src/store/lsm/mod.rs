//! The default store: the tables and compactions of the `lsm-tree` crate.
//!
//! Its memtables and snapshots are not used. A checkpoint goes straight into new tables, all its
//! rows under one sequence number, and a view holds on to the tables that it reads. So compactions
//! keep only the newest version of each key, and a table's file goes when its last view does.

mod error;
mod files;
mod reader;
mod runs;
mod salvage;

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Weak};

use lsm_tree::compaction::filter::Context;
use lsm_tree::compaction::{CompactionFilter, Factory, ItemAccessor, Leveled, Verdict};
use lsm_tree::config::{
    BlockSizePolicy, CompressionPolicy, HashRatioPolicy, PinningPolicy, RestartIntervalPolicy,
};
use lsm_tree::{
    AbstractTree, AnyTree, CompressionType, DescriptorTable, InternalValue, SeqNo, Table, ValueType,
};
use parking_lot::{Mutex, RwLock};
use quorate_wal::disk::Disk;

use self::error::lsm_error;
use self::files::{Manifest, Opener};
use self::reader::Reader;
use self::runs::Runs;
pub(super) use self::salvage::salvage;
use super::{Effort, Mode, Store, StoreView, Tuning};
use crate::rows::Row;
use crate::{Error, ErrorKind, Result};

const BLOCK_BYTES: u32 = 4096;
/// With this many runs in level 0, one for each checkpoint, an idle compaction is cancelled.
const BACKLOG_RUNS: usize = 8;
/// With this many, a checkpoint compacts first, which stalls writers.
const MAX_RUNS: usize = 16;

struct Lsm {
    tree: AnyTree,
    folder: PathBuf,
    table_bytes: u64,
    cancel: CancelFilter,
    /// Held for the length of a compaction.
    compacting: Mutex<()>,
    /// Checkpoints and compactions share this lock and a repair takes it alone, so that it never
    /// deletes a table that is being written.
    writing: RwLock<()>,
    needs_repair: AtomicBool,
    /// The tables that views may still read, by id.
    readers: Mutex<BTreeMap<u64, Weak<Reader>>>,
    descriptors: Arc<DescriptorTable>,
}

struct ReadOnly(Arc<Runs>);

pub(super) fn open(folder: &Path, mode: Mode, tuning: Tuning) -> Result<Box<dyn Store>> {
    let disk = Disk::os();
    let opener = Opener::new(folder, tuning);
    if mode != Mode::Create {
        let manifest = Manifest::read(folder)?;
        if mode == Mode::Read {
            return Ok(Box::new(ReadOnly(Arc::new(opener.open_all(&manifest)?))));
        }
        // lsm-tree trusts what it reads at this point, and then deletes what seems unused.
        (manifest.tables()).try_for_each(|table| files::check_contents(folder, table.id))?;
        disk.sync_folder(folder)?;
        files::remove_temporary_files(folder)?;
    }
    let compression = match tuning.compress {
        true => CompressionType::Lz4,
        false => CompressionType::None,
    };
    let cancel = CancelFilter::default();
    let tree = lsm_tree::Config::new(folder, Default::default(), Default::default())
        .use_cache(opener.cache.clone())
        .use_descriptor_table(Some(opener.descriptors.clone()))
        .data_block_size_policy(BlockSizePolicy::all(BLOCK_BYTES))
        .data_block_restart_interval_policy(RestartIntervalPolicy::all(8))
        .data_block_hash_ratio_policy(HashRatioPolicy::all(1.33))
        .data_block_compression_policy(CompressionPolicy::all(compression))
        // A `Reader` keeps its table's index and filter, and expects each to be one block.
        .index_block_pinning_policy(PinningPolicy::all(false))
        .filter_block_pinning_policy(PinningPolicy::all(false))
        .index_block_partitioning_policy(PinningPolicy::all(false))
        .filter_block_partitioning_policy(PinningPolicy::all(false))
        .with_compaction_filter_factory(Some(Arc::new(cancel.clone())))
        .open()
        .map_err(|error| opener.locate_error(error))?;
    Ok(Box::new(Lsm {
        tree,
        folder: folder.into(),
        table_bytes: tuning.table_bytes,
        cancel,
        compacting: Mutex::new(()),
        writing: RwLock::new(()),
        needs_repair: AtomicBool::new(false),
        readers: Mutex::default(),
        descriptors: opener.descriptors,
    }))
}

impl Lsm {
    /// Runs something that writes files. What a failure leaves behind is repaired before the next.
    fn write<T>(&self, action: impl FnOnce() -> Result<T>) -> Result<T> {
        self.repair()?;
        let writing = self.writing.read();
        let result = action();
        if result.is_err() {
            self.needs_repair.store(true, Ordering::SeqCst);
            drop(writing);
            let _ = self.repair();
        }
        result
    }

    /// Makes the disk agree with memory again, and frees the space of unfinished tables.
    fn repair(&self) -> Result<()> {
        if !self.needs_repair.load(Ordering::SeqCst) {
            return Ok(());
        }
        let _exclusive = self.writing.write();
        let version = self.tree.current_version();
        files::make_current(&self.folder, version.id())?;
        let mut keep: BTreeSet<u64> = self.readers.lock().keys().copied().collect();
        keep.extend(version.iter_tables().map(Table::id));
        for id in files::table_ids(&self.folder)? {
            if !keep.contains(&id) {
                Disk::os().remove(&files::table_path(&self.folder, id))?;
            }
        }
        self.needs_repair.store(false, Ordering::SeqCst);
        Ok(())
    }

    /// Whether a quarter of the tree may be overwritten rows or tombstones. A small tree is quickly
    /// rewritten, and is read faster as one run, so for it a sixteenth is enough.
    fn is_wasteful(&self) -> bool {
        let version = self.tree.current_version();
        let last_level_bytes = version.iter_levels().last().map_or(0, |last| last.size());
        let rows = self.tree.approximate_len() as u64;
        let parts = if last_level_bytes <= 4 * self.table_bytes {
            16
        } else {
            4
        };
        self.tree.disk_space().saturating_sub(last_level_bytes) * parts > last_level_bytes
            || self.tree.tombstone_count() * 4 > rows
    }
}

impl Store for Lsm {
    fn view(&self) -> Arc<dyn StoreView> {
        let mut readers = self.readers.lock();
        readers.retain(|_, reader| reader.strong_count() > 0);
        let mut reader = |table: &Table| {
            let known = readers.entry(table.id()).or_default();
            let reader = (known.upgrade())
                .unwrap_or_else(|| Reader::new(table.clone(), self.tree.id(), &self.descriptors));
            *known = Arc::downgrade(&reader);
            reader
        };
        let version = self.tree.current_version();
        let runs = version.iter_levels().flat_map(|level| level.iter());
        Arc::new(Runs(
            runs.map(|run| run.iter().map(&mut reader).collect())
                .collect(),
        ))
    }

    fn ingest(&self, rows: &mut dyn Iterator<Item = Result<Row>>) -> Result<()> {
        if self.tree.l0_run_count() >= BACKLOG_RUNS {
            self.cancel.backlogged.store(true, Ordering::Relaxed);
        }
        while self.tree.l0_run_count() >= MAX_RUNS && self.compact(Effort::Routine)? {}

        // Every checkpoint writes its metadata row, so compactions never drop the highest sequence
        // number.
        let number = self.tree.get_highest_persisted_seqno().unwrap_or(0) + 1;
        let mut failure = None;
        let items = rows.map(|row| match row {
            Ok((key, None)) => Ok(InternalValue::new_tombstone(key, number)),
            Ok((key, Some(cell))) => {
                let item = InternalValue::from_components(key, cell.0, number, ValueType::Value);
                Ok(item)
            }
            Err(error) => {
                failure = Some(error);
                Err(lsm_tree::Error::Unrecoverable)
            }
        });
        let written = self.write(|| {
            let register = |(tables, _): (Vec<Table>, _)| {
                (self.tree).register_tables(&tables, None, None, &[], SeqNo::MAX)
            };
            (self.tree.flush_to_tables(items))
                .and_then(|flushed| flushed.map_or(Ok(()), register))
                .map_err(|error| lsm_error("write to", &self.folder, error))
        });
        failure.map_or(written, Err)
    }

    fn roll_back(&self) -> bool {
        self.repair().is_ok()
    }

    fn compact(&self, effort: Effort) -> Result<bool> {
        let _exclusive = self.compacting.lock();
        if effort == Effort::Idle && !self.is_wasteful() {
            return Ok(false);
        }
        self.cancel.backlogged.store(false, Ordering::Relaxed);
        (self.cancel.yielding).store(effort == Effort::Idle, Ordering::Relaxed);
        let before = self.tree.current_version().id();
        let compacted = self.write(|| {
            let leveled = Leveled::default().with_table_target_size(self.table_bytes);
            match effort {
                Effort::Routine => self.tree.compact(Arc::new(leveled), SeqNo::MAX),
                _ => self.tree.major_compact(self.table_bytes, SeqNo::MAX),
            }
            .map_err(|error| lsm_error("compact", &self.folder, error))
        });
        match compacted {
            Err(_) if self.cancel.is_cancelled() => Ok(false),
            compacted => compacted.map(|()| self.tree.current_version().id() != before),
        }
    }

    fn interrupt(&self, interrupted: bool) {
        self.cancel
            .interrupted
            .store(interrupted, Ordering::Relaxed);
    }

    fn tree_bytes(&self) -> u64 {
        self.tree.disk_space()
    }
}

impl Store for ReadOnly {
    fn view(&self) -> Arc<dyn StoreView> {
        self.0.clone()
    }

    fn ingest(&self, _rows: &mut dyn Iterator<Item = Result<Row>>) -> Result<()> {
        Err(Error::new(ErrorKind::ReadOnly, "the store is read-only"))
    }

    fn roll_back(&self) -> bool {
        true
    }
}

/// Cancels a running compaction. lsm-tree has no call for that, so this is a compaction filter that
/// fails.
#[derive(Clone, Default)]
struct CancelFilter {
    /// The database is closing.
    interrupted: Arc<AtomicBool>,
    /// The running compaction is an idle one, which gives way to a backlog.
    yielding: Arc<AtomicBool>,
    /// Level 0 has reached [`BACKLOG_RUNS`].
    backlogged: Arc<AtomicBool>,
}

impl CancelFilter {
    fn is_cancelled(&self) -> bool {
        let is = |flag: &AtomicBool| flag.load(Ordering::Relaxed);
        is(&self.interrupted) || (is(&self.yielding) && is(&self.backlogged))
    }
}

impl Factory for CancelFilter {
    fn name(&self) -> &str {
        "cancel"
    }

    fn make_filter(&self, _: &Context) -> Box<dyn CompactionFilter> {
        Box::new(self.clone())
    }
}

impl CompactionFilter for CancelFilter {
    fn filter_item(&mut self, _: ItemAccessor<'_>, _: &Context) -> lsm_tree::Result<Verdict> {
        if self.is_cancelled() {
            return Err(std::io::Error::other("the compaction was interrupted").into());
        }
        Ok(Verdict::Keep)
    }
}
