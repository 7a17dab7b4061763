//! The open database behind the public handles.
//!
//! A commit is one record in the write-ahead log. Once synced it is applied to the active memtable,
//! and so becomes visible. A full memtable is frozen; a checkpoint flushes it into the store and
//! frees its log segments.
//!
//! Locks are taken in this order: `writer`, `checkpointer`, `layers`, a memtable, the row cache.

mod background;
mod checkpoint;
mod commit;
mod expiry;
pub(crate) mod folder;
mod logged_values;
mod maintenance;
mod meta;
mod open;
mod wakeup;
mod watchers;

use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;

use parking_lot::{Condvar, Mutex, RwLock};
use quorate_wal::disk::{Disk, Lock};

pub(crate) use self::background::RunningEngine;
use self::checkpoint::Checkpointer;
pub use self::commit::Durability;
use self::commit::Writer;
pub(crate) use self::expiry::expiring;
pub(crate) use self::meta::CheckpointMeta;
pub(crate) use self::open::Settings;
use self::wakeup::Wakeup;
pub(crate) use self::watchers::{Change, WatchQueue};
use crate::layers::{LATEST, Layers, ReadView, RowCache};
use crate::rows::{Cell, now_ms};
use crate::store::{self, Store, StoreKind};
use crate::{Error, Result, Value};

pub(crate) struct Engine {
    pub settings: Settings,
    pub disk: Disk,
    pub path: PathBuf,
    pub store_kind: StoreKind,
    pub compress: bool,
    writer: Mutex<Writer>,
    /// Signalled when a transaction stops keeping other writers out.
    exclusive_ended: Condvar,
    /// The applied watermark: the position of the last visible commit.
    applied: AtomicU64,
    checkpointer: Mutex<Checkpointer>,
    layers: RwLock<Arc<Layers>>,
    cache: RowCache,
    store: Box<dyn Store>,
    checkpoint_wakeup: Wakeup,
    compaction_wakeup: Wakeup,
    pub checkpoints: AtomicU64,
    /// Why background work last failed, until it succeeds again.
    pub background_error: Mutex<Option<Error>>,
    /// Last, so that all files are closed before it is released.
    _lock: Option<Lock>,
}

impl Engine {
    /// The newest value of a stored key.
    #[inline]
    pub(crate) fn get(&self, key: &[u8]) -> Result<Option<Value>> {
        let hash = store::hash(key);
        let miss = match self.cache.get(key, hash) {
            Ok(cell) => return Ok(cell.is_live(now_ms).then(|| cell.into_value())),
            Err(miss) => miss,
        };
        let layers = self.layers();
        let cell = layers.cell(key, hash, LATEST)?;
        let Some(cell) = cell.filter(|cell| cell.is_live(now_ms)) else {
            return Ok(None);
        };
        self.cache.fill(miss, key, hash, &cell);
        layers.value(key, cell).map(Some)
    }

    /// The newest cell of a stored key, expired or not. It reads no large value.
    pub(crate) fn cell(&self, key: &[u8]) -> Result<Option<Cell>> {
        let hash = store::hash(key);
        match self.cache.get(key, hash) {
            Ok(cell) => Ok(Some(cell)),
            Err(_) => self.layers().cell(key, hash, LATEST),
        }
    }

    pub(crate) fn read_view(&self) -> ReadView {
        ReadView::new(self.layers())
    }

    pub(crate) fn layers(&self) -> Arc<Layers> {
        self.layers.read().clone()
    }

    fn change_layers(&self, change: impl FnOnce(&mut Layers)) {
        let mut current = self.layers.write();
        let mut changed = Layers::clone(&current);
        change(&mut changed);
        let old = std::mem::replace(&mut *current, Arc::new(changed));
        // Freeing a memtable or deleting files must not keep readers waiting.
        drop(current);
        drop(old);
    }
}
