//! Opening: create the database if need be, open its store, and replay the log from there.
//!
//! Nothing that holds data is changed until the whole log has been read without error.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::AtomicU64;

use parking_lot::{Condvar, Mutex, RwLock};
use quorate_wal::disk::{Access, Disk};
use quorate_wal::{Log, Recovery};

use super::checkpoint::Checkpointer;
use super::commit::Writer;
use super::folder::{self, Format, Found, Staging};
use super::{CheckpointMeta, Engine, Wakeup};
use crate::layers::{Layers, Memtable, RowCache, ValueFiles};
use crate::limits::MAX_KEY_BYTES;
use crate::rows::Write;
use crate::store::{Mode, StoreKind, Tuning};
use crate::{Error, Result};

#[derive(Clone, Debug)]
pub(crate) struct Settings {
    /// How to create the database if there is none. With `None`, that is an error.
    pub create: Option<Staging>,
    pub read_only: bool,
    /// For this and `compress`, `None` keeps the database's own setting.
    pub store: Option<StoreKind>,
    pub compress: Option<bool>,
    pub cache_bytes: u64,
    pub memtable_bytes: Option<usize>,
    pub max_key_bytes: usize,
    /// Without threads, writers do the checkpoints themselves.
    pub threads: bool,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            create: Some(Staging::Creating),
            read_only: false,
            store: None,
            compress: None,
            cache_bytes: 256 << 20,
            memtable_bytes: None,
            max_key_bytes: MAX_KEY_BYTES,
            threads: true,
        }
    }
}

impl Settings {
    pub(crate) fn memtable_bytes(&self) -> usize {
        let share = (self.cache_bytes / 8).clamp(4 << 20, 32 << 20);
        self.memtable_bytes.unwrap_or(share as usize)
    }

    /// The row cache's part of the cache. It serves point reads, and the block cache serves scans.
    fn row_cache_bytes(&self) -> u64 {
        self.cache_bytes / 8 * 5
    }

    pub(crate) fn tuning(&self, compress: bool) -> Tuning {
        Tuning {
            cache_bytes: self.cache_bytes - self.row_cache_bytes(),
            table_bytes: 2 * self.memtable_bytes() as u64,
            compress,
        }
    }
}

impl Engine {
    pub(crate) fn open(disk: Disk, path: PathBuf, settings: Settings) -> Result<Self> {
        let staging = settings.create.filter(|_| !settings.read_only);
        if folder::find(&disk, &path)? == Found::Nothing {
            staging.ok_or_else(|| folder::not_found(&path))?;
            settings.store.unwrap_or_default().check_built()?;
            disk.create_folder(&path)?;
        }
        let (access, mode) = match settings.read_only {
            true => (Access::Read, Mode::Read),
            false => (Access::Write, Mode::Write),
        };
        let lock = folder::lock(&disk, &path, access)?;
        // Someone else may have created it before we had the lock.
        let format = match (folder::find(&disk, &path)?, staging) {
            (Found::Nothing, None) => return Err(folder::not_found(&path)),
            (Found::Nothing, Some(staging)) => create(&disk, &path, &settings, staging)?,
            (Found::Database, Some(Staging::Copying)) => {
                let message = format!("{} already holds a database", path.display());
                return Err(Error::invalid(message));
            }
            (Found::Database, _) => update_format(&disk, &path, &settings)?,
        };

        let store = (format.store).open(&disk, &path, mode, settings.tuning(format.compress))?;
        let view = store.view();
        let meta = CheckpointMeta::read(&*view, &format.store.folder(&path))?;
        let values = ValueFiles::new(&disk, &folder::values(&path));
        for (&id, usage) in &meta.value_files {
            values.check_size(id, usage.size_bytes)?;
        }
        let (active, recovery) = replay(&disk, &folder::log(&path), &meta)?;
        let position = recovery.end().max(meta.position);
        let log = (!settings.read_only)
            .then(|| resume(&disk, &path, &meta, recovery).map(Arc::new))
            .transpose()?;

        Ok(Self {
            writer: Mutex::new(Writer::new(log, active.clone())),
            exclusive_ended: Condvar::new(),
            applied: AtomicU64::new(position),
            layers: RwLock::new(Arc::new(Layers {
                active,
                frozen: None,
                store: view,
                values: values.replaced_by(meta.value_files.keys().copied()),
            })),
            checkpointer: Mutex::new(Checkpointer::new(meta)),
            cache: RowCache::new(settings.row_cache_bytes()),
            store,
            checkpoint_wakeup: Wakeup::default(),
            compaction_wakeup: Wakeup::default(),
            checkpoints: AtomicU64::new(0),
            background_error: Mutex::new(None),
            store_kind: format.store,
            compress: format.compress,
            settings,
            disk,
            path,
            _lock: lock,
        })
    }
}

fn create(disk: &Disk, path: &Path, settings: &Settings, staging: Staging) -> Result<Format> {
    let format = Format {
        store: settings.store.unwrap_or_default(),
        compress: settings.compress.unwrap_or(false),
    };
    staging.begin(disk, path, format)?;
    (format.store).open(disk, path, Mode::Create, settings.tuning(format.compress))?;
    Log::create(disk, &folder::log(path), 0)?;
    if staging == Staging::Creating {
        staging.finish(disk, path)?;
    }
    Ok(format)
}

/// The format of an existing database, with the changes that `settings` may make to it.
fn update_format(disk: &Disk, path: &Path, settings: &Settings) -> Result<Format> {
    let mut format = Format::read(disk, path)?;
    if let Some(wanted) = settings.store.filter(|&wanted| wanted != format.store) {
        let (path, store) = (path.display(), format.store);
        let message = format!("the database in {path} uses the store {store}, not {wanted}");
        return Err(Error::invalid(message));
    }
    if !settings.read_only {
        if settings.compress == Some(!format.compress) {
            format.compress = !format.compress;
            format.write(disk, path)?;
        }
        // Its creator may have died between renaming `format` into place and syncing the folder.
        disk.sync_folder(path)?;
    }
    Ok(format)
}

fn replay(disk: &Disk, log: &Path, meta: &CheckpointMeta) -> Result<(Arc<Memtable>, Recovery)> {
    let active = Memtable::new(meta.position);
    let recovery = Recovery::replay(disk, log, meta.position, |position, record| {
        let undecodable = || Error::damaged(log, None, format!("record {position} is no commit"));
        let writes = Write::decode_all(record).ok_or_else(undecodable)?;
        active.apply(position, writes, |_| ());
        Ok::<_, Error>(())
    })?;
    meta.check_log_end(recovery.end(), log)?;
    Ok((active, recovery))
}

/// Clears away what a crash left behind, and opens the log for appending.
fn resume(disk: &Disk, path: &Path, meta: &CheckpointMeta, recovery: Recovery) -> Result<Log> {
    let values = folder::values(path);
    // Some ways of copying a folder leave out the empty ones in it.
    let names = disk
        .list(&values)
        .or_else(|error| match error.is_not_found() {
            true => disk.create_folder(&values).map(|()| Vec::new()),
            false => Err(error),
        })?;
    for name in names {
        if ValueFiles::id_of(&name).is_some_and(|id| !meta.value_files.contains_key(&id)) {
            disk.remove(&values.join(name))?;
        }
    }
    if recovery.end() < meta.position {
        return Ok(Log::create(disk, &folder::log(path), meta.position)?);
    }
    let log = recovery.resume()?;
    // Rewriting the log's head needs free space, and a full disk must not prevent opening.
    let _ = log.release(meta.position);
    Ok(log)
}
