//! The ordered store behind the log. It sees only checkpoints, never single writes.

mod lsm;
mod memory;
#[cfg(feature = "sled")]
mod sled;

use std::fmt;
use std::path::{Path, PathBuf};
use std::str::FromStr;
use std::sync::Arc;

use parking_lot::Mutex;
use quorate_wal::disk::Disk;

use crate::rows::{Cell, Merge, Row, Span};
use crate::{Error, Result};

/// The library that keeps a database's keys in order. It is chosen when the database is created.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum StoreKind {
    /// The `lsm-tree` crate.
    #[default]
    Lsm,
    /// sled 0.34. It needs the feature `sled`, more memory and more disk.
    Sled,
    /// The simulator's store, which rewrites one file at each checkpoint.
    #[doc(hidden)]
    Memory,
}

pub(crate) trait Store: Send + Sync {
    /// The rows as they are now. The view never changes.
    fn view(&self) -> Arc<dyn StoreView>;

    /// Applies ascending rows, atomically and durably. After an error, a later open finds all of
    /// them or none. Calls do not overlap.
    fn ingest(&self, rows: &mut dyn Iterator<Item = Result<Row>>) -> Result<()>;

    /// After a failed `ingest`, tries to ensure that a later open finds none of its rows. Returns
    /// whether that is certain.
    fn roll_back(&self) -> bool;

    /// Runs one compaction, and returns whether there was anything to compact.
    fn compact(&self, _effort: Effort) -> Result<bool> {
        Ok(false)
    }

    /// While set, compactions fail at once.
    fn interrupt(&self, _interrupted: bool) {}

    /// The size of the files that compactions rewrite, by which a small checkpoint's write
    /// amplification is estimated.
    fn tree_bytes(&self) -> u64 {
        0
    }
}

/// An immutable snapshot of the store's rows.
pub(crate) trait StoreView: Send + Sync {
    /// `hash` is [`hash`] of the key.
    fn get(&self, key: &[u8], hash: u64) -> Result<Option<Cell>>;

    /// Adds the rows within `span` to `merge`, as one or more layers.
    fn scan(&self, span: &Span, merge: &mut Merge);
}

/// How hard checkpoints and compactions try to reclaim space.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Effort {
    /// Keep up with writers.
    Routine,
    /// No one is writing: reclaim all that is worth the I/O.
    Idle,
    /// Leave no garbage.
    Full,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Mode {
    Create,
    Write,
    Read,
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Tuning {
    pub cache_bytes: u64,
    pub table_bytes: u64,
    pub compress: bool,
}

/// Damage that a salvage stepped over, with the stored keys that it may have hit.
pub(crate) type DamageList = Arc<Mutex<Vec<(Error, Option<Span>)>>>;

/// The hash of lsm-tree's filters, which the row cache shares.
#[inline]
pub(crate) fn hash(key: &[u8]) -> u64 {
    xxhash_rust::xxh3::xxh3_64(key)
}

impl StoreKind {
    pub(crate) const ALL: [Self; 3] = [Self::Lsm, Self::Sled, Self::Memory];

    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Lsm => "lsm",
            Self::Sled => "sled",
            Self::Memory => "memory",
        }
    }

    pub(crate) fn folder(self, database: &Path) -> PathBuf {
        database.join(self.name())
    }

    pub(crate) fn check_built(self) -> Result<()> {
        if self == Self::Sled && !cfg!(feature = "sled") {
            let message = "the sled store needs a Quorate that is built with the feature `sled`";
            return Err(Error::new(crate::ErrorKind::Unsupported, message));
        }
        Ok(())
    }

    pub(crate) fn open(
        self,
        disk: &Disk,
        database: &Path,
        mode: Mode,
        tuning: Tuning,
    ) -> Result<Box<dyn Store>> {
        self.check_built()?;
        let folder = self.folder(database);
        if mode == Mode::Create {
            disk.create_folder(&folder)?;
        }
        match self {
            Self::Memory => memory::open(disk, &folder, mode),
            #[cfg(feature = "sled")]
            Self::Sled => sled::open(&folder, mode, tuning),
            _ => lsm::open(&folder, mode, tuning),
        }
    }

    /// A view of whatever is intact. It reports the rest to `damage`.
    pub(crate) fn salvage(
        self,
        database: &Path,
        tuning: Tuning,
        damage: &DamageList,
    ) -> Arc<dyn StoreView> {
        if self == Self::Lsm {
            return lsm::salvage(&self.folder(database), tuning, damage);
        }
        match self.open(&Disk::os(), database, Mode::Read, tuning) {
            Ok(store) => store.view(),
            Err(error) => {
                damage.lock().push((error, None));
                Arc::new(memory::Rows::default())
            }
        }
    }
}

impl fmt::Display for StoreKind {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(self.name())
    }
}

impl FromStr for StoreKind {
    type Err = Error;

    fn from_str(name: &str) -> Result<Self> {
        let mut kinds = [Self::Lsm, Self::Sled].into_iter();
        (kinds.find(|kind| kind.name() == name))
            .ok_or_else(|| Error::invalid(format!("there is no store {name:?}: use lsm or sled")))
    }
}
