//! An open database.

use std::fmt;
use std::ops::Deref;
use std::path::Path;
use std::sync::Arc;

use tempfile::TempDir;

use super::names::Names;
use crate::core::{Engine, Running};
use crate::store::Effort;
use crate::{Config, Durability, Keyspace, Result, StoreKind};

/// An open database. It derefs to its [`Keyspace`] `default`, so it is itself an ordered map.
///
/// Handles are cheap to clone and can be shared between threads. The database closes when the last
/// `Db`, keyspace, snapshot and iterator is dropped.
///
/// ```
/// # use quorate_engine as quorate;
/// # let folder = tempfile::tempdir().unwrap();
/// # let path = folder.path().join("data");
/// let db = quorate::Db::open(&path)?;
/// db.insert("greeting", "hello")?; // durable when it returns
/// drop(db);
///
/// let db = quorate::Db::open(&path)?;
/// assert_eq!(db.get("greeting")?.unwrap(), "hello");
/// # Ok::<(), quorate::Error>(())
/// ```
#[derive(Clone)]
pub struct Db(pub(super) Keyspace);

/// What all handles of one database share.
pub(super) struct Shared {
    pub engine: Running,
    pub names: Names,
    /// Deleted once the engine has closed.
    _temporary: Option<TempDir>,
}

impl Db {
    /// Opens the database in the folder `path`, and creates it if there is none.
    pub fn open(path: impl AsRef<Path>) -> Result<Self> {
        Config::new().path(path).open()
    }

    pub(super) fn start(
        engine: Engine,
        durability: Durability,
        temporary: Option<TempDir>,
    ) -> Result<Self> {
        let names = Names::read(&engine)?;
        let space = names.default_space();
        let shared = Arc::new(Shared {
            engine: Running::start(engine)?,
            names,
            _temporary: temporary,
        });
        Ok(Self(Keyspace {
            shared,
            space,
            durability,
        }))
    }

    /// The database's folder.
    pub fn path(&self) -> &Path {
        &self.engine().path
    }

    /// The store that the database was created with.
    pub fn store_kind(&self) -> StoreKind {
        self.engine().store_kind
    }

    /// Gives the space of overwritten, removed and expired values back to the disk now, which
    /// otherwise happens by itself in time. Reads and writes can go on meanwhile. It needs as much
    /// free space as the keys and small values take, and for large ones 64 MiB or the size of the
    /// largest value file. What snapshots still see is spared, and so may be on the disk twice.
    ///
    /// ```
    /// # use quorate_engine as quorate;
    /// # let db = quorate::Config::new().temporary(true).open()?;
    /// db.insert("film", vec![7; 1 << 20])?;
    /// db.remove("film")?;
    /// db.compact()?;
    /// assert!(db.stats()?.disk_bytes < 10_000);
    /// # Ok::<(), quorate::Error>(())
    /// ```
    pub fn compact(&self) -> Result<()> {
        self.engine().compact()
    }

    /// Moves all commits into the store, and does the compactions that this calls for.
    #[doc(hidden)]
    pub fn checkpoint(&self) -> Result<()> {
        self.engine().checkpoint_now(Effort::Routine)?;
        while self.engine().compact_store(Effort::Routine)? {}
        Ok(())
    }
}

impl Deref for Db {
    type Target = Keyspace;

    #[inline]
    fn deref(&self) -> &Keyspace {
        &self.0
    }
}

impl fmt::Debug for Db {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.debug_tuple("Db").field(&self.path()).finish()
    }
}
