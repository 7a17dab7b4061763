//! How to open a database.

use std::path::{Path, PathBuf};

use quorate_wal::disk::Disk;

use crate::core::folder::{self, Staging};
use crate::core::{Engine, Settings};
use crate::{Db, Durability, Error, Result, StoreKind, limits};

/// How to open a database. [`Db::open`] is short for `Config::new().path(path).open()`.
///
/// ```
/// # use quorate_engine as quorate;
/// # let folder = tempfile::tempdir().unwrap();
/// # let path = folder.path().join("data");
/// let db = quorate::Config::new()
///     .path(path)
///     .cache_capacity(64 << 20)
///     .compression(true)
///     .open()?;
/// db.insert("page", "<p>Hello</p>".repeat(10_000))?;
/// db.compact()?;
/// assert!(db.stats()?.disk_bytes < 10_000);
/// # Ok::<(), quorate::Error>(())
/// ```
#[derive(Clone, Debug, Default)]
#[must_use]
pub struct Config {
    path: Option<PathBuf>,
    temporary: bool,
    durability: Durability,
    settings: Settings,
}

impl Config {
    /// The default settings. Give a [`path`](Self::path), or ask for a
    /// [`temporary`](Self::temporary) database.
    pub fn new() -> Self {
        Self::default()
    }

    /// The database's folder. It must be missing, empty, or a database.
    pub fn path(mut self, path: impl AsRef<Path>) -> Self {
        self.path = Some(path.as_ref().into());
        self
    }

    /// Makes a new database that is deleted with its last handle. It lives in a folder of its own,
    /// inside [`path`](Self::path) if that is set, or else in the system's temporary folder.
    /// Its writes are buffered.
    ///
    /// ```
    /// # use quorate_engine as quorate;
    /// let db = quorate::Config::new().temporary(true).open()?;
    /// let folder = db.path().to_owned();
    /// drop(db);
    /// assert!(!folder.exists());
    /// # Ok::<(), quorate::Error>(())
    /// ```
    pub fn temporary(mut self, temporary: bool) -> Self {
        self.temporary = temporary;
        self
    }

    /// Whether to create the database if there is none. The default is `true`.
    pub fn create(mut self, create: bool) -> Self {
        self.settings.create = create.then_some(Staging::Creating);
        self
    }

    /// Opens without changing or creating any file, so the disk may be read-only or full.
    /// Any number of readers can have a database open, but not beside a writer.
    ///
    /// ```
    /// # use quorate_engine as quorate;
    /// # let path = tempfile::tempdir().unwrap();
    /// quorate::Db::open(&path)?.insert("k", "v")?;
    ///
    /// let db = quorate::Config::new().path(&path).read_only(true).open()?;
    /// assert_eq!(db.get("k")?.unwrap(), "v");
    /// assert_eq!(db.remove("k").unwrap_err().kind(), quorate::ErrorKind::ReadOnly);
    /// # Ok::<(), quorate::Error>(())
    /// ```
    pub fn read_only(mut self, read_only: bool) -> Self {
        self.settings.read_only = read_only;
        self
    }

    /// The bytes of memory for caching what is read. The default is 256 MiB. Recent writes take
    /// up to a quarter as much again, but at least 8 and at most 64 MiB.
    pub fn cache_capacity(mut self, bytes: u64) -> Self {
        self.settings.cache_bytes = bytes;
        self
    }

    /// When the writes of this database's handles reach the disk. The default is
    /// [`Durability::Synced`]. See also [`Keyspace::buffered`](crate::Keyspace::buffered).
    pub fn durability(mut self, durability: Durability) -> Self {
        self.durability = durability;
        self
    }

    /// Whether to compress, with LZ4, what is stored from now on. The database remembers this.
    /// A new one starts without compression. The sled store compresses only large values.
    pub fn compression(mut self, compress: bool) -> Self {
        self.settings.compress = Some(compress);
        self
    }

    /// The store of a new database. For one that exists, any store but its own is an error.
    ///
    /// ```
    /// # use quorate_engine as quorate;
    /// use quorate::{Config, StoreKind};
    ///
    /// # #[cfg(feature = "sled")] {
    /// let db = Config::new().temporary(true).store(StoreKind::Sled).open()?;
    /// assert_eq!(db.store_kind(), StoreKind::Sled);
    /// # }
    /// # Ok::<(), quorate::Error>(())
    /// ```
    pub fn store(mut self, store: StoreKind) -> Self {
        self.settings.store = Some(store);
        self
    }

    /// Opens the database, and recovers it if its last user crashed.
    pub fn open(&self) -> Result<Db> {
        let path = self.path.as_deref().map(folder::absolute).transpose()?;
        let settings = self.settings.clone();
        if !self.temporary {
            let message = "give the database a path, or make it temporary";
            let path = path.ok_or_else(|| Error::invalid(message))?;
            return Db::start(
                Engine::open(Disk::os(), path, settings)?,
                self.durability,
                None,
            );
        }
        let parent = path.unwrap_or_else(std::env::temp_dir);
        Disk::os().create_folder(&parent)?;
        let own = tempfile::TempDir::with_prefix_in("quorate-", &parent)
            .map_err(|error| Error::io("create a folder in", parent, error))?;
        let engine = Engine::open(Disk::os(), own.path().into(), settings)?;
        Db::start(engine, Durability::Buffered, Some(own))
    }
}

impl Db {
    /// Opens the database in the folder `path`, and creates it if there is none.
    pub fn open(path: impl AsRef<Path>) -> Result<Self> {
        Config::new().path(path).open()
    }
}

/// Settings for Quorate's own crates and tests.
#[doc(hidden)]
impl Config {
    /// Allows keys of 48 KiB.
    pub fn wide_keys(mut self) -> Self {
        self.settings.max_key_bytes = limits::MAX_WIDE_KEY_BYTES;
        self
    }

    /// The size at which a memtable is frozen. Tests set it low, to get checkpoints and compactions
    /// from little data.
    pub fn memtable_bytes(mut self, bytes: usize) -> Self {
        self.settings.memtable_bytes = Some(bytes);
        self
    }

    /// Starts no threads, so that the files change only during calls.
    pub fn without_threads(mut self) -> Self {
        self.settings.threads = false;
        self
    }

    pub(crate) fn open_simulated(self, disk: Disk) -> Result<Db> {
        let config = self.store(StoreKind::Memory).without_threads();
        let engine = Engine::open(disk, "/db".into(), config.settings)?;
        Db::start(engine, config.durability, None)
    }
}
