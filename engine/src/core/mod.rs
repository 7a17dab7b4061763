//! The open database behind the public handles.
//!
//! A commit is one log record. Once synced it is applied to the active memtable, and so becomes
//! visible. A full memtable is sealed; a checkpoint moves it into the store and frees its log.
//!
//! Locks are taken in this order: `writer`, `checkpointer`, `layers`, a memtable, the row cache.

mod checkpoint;
mod commit;
mod expiry;
pub mod folder;
mod ledger;
mod logged;
mod open;
mod upkeep;
mod watchers;
mod workers;

use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;

use parking_lot::{Condvar, Mutex, RwLock};
use quorate_wal::disk::{Disk, Lock};

use self::checkpoint::Checkpointer;
pub use self::commit::Durability;
use self::commit::Writer;
pub use self::expiry::expiring;
pub use self::ledger::Ledger;
pub use self::open::Settings;
pub use self::watchers::{Change, Queue};
use self::workers::Alarm;
pub use self::workers::Running;
use crate::layers::{LATEST, Layers, Moment, RowCache};
use crate::rows::{Cell, now_ms};
use crate::store::{self, Store, StoreKind};
use crate::{Error, Result, Value};

pub struct Engine {
    pub settings: Settings,
    pub disk: Disk,
    pub path: PathBuf,
    pub store_kind: StoreKind,
    pub compress: bool,
    writer: Mutex<Writer>,
    /// Signalled when a transaction stops keeping other writers out.
    writers_admitted: Condvar,
    /// The position of the last visible commit.
    applied: AtomicU64,
    checkpointer: Mutex<Checkpointer>,
    layers: RwLock<Arc<Layers>>,
    cache: RowCache,
    store: Box<dyn Store>,
    checkpoint_alarm: Alarm,
    compaction_alarm: Alarm,
    pub checkpoints: AtomicU64,
    /// Why background work last failed, until it succeeds again.
    pub trouble: Mutex<Option<Error>>,
    /// Last, so that all files are closed before it is released.
    _lock: Option<Lock>,
}

impl Engine {
    /// The newest value of a stored key.
    #[inline]
    pub fn get(&self, key: &[u8]) -> Result<Option<Value>> {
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
    pub fn cell(&self, key: &[u8]) -> Result<Option<Cell>> {
        let hash = store::hash(key);
        match self.cache.get(key, hash) {
            Ok(cell) => Ok(Some(cell)),
            Err(_) => self.layers().cell(key, hash, LATEST),
        }
    }

    pub fn moment(&self) -> Moment {
        Moment::new(self.layers())
    }

    pub fn layers(&self) -> Arc<Layers> {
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
