//! An open database.

use std::fmt;
use std::ops::Deref;
use std::path::Path;
use std::sync::Arc;

use tempfile::TempDir;

use super::names::KeyspaceState;
use super::shared::Shared;
use crate::core::Engine;
use crate::store::Effort;
use crate::{Durability, Keyspace, Result, StoreKind};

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

impl Db {
    pub(super) fn start(
        engine: Engine,
        durability: Durability,
        temporary: Option<TempDir>,
    ) -> Result<Self> {
        let shared = Shared::start(engine, temporary)?;
        let state = shared.names.default_keyspace();
        Ok(Self(Keyspace {
            shared,
            state,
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

    /// The keyspace `name`, which is created if need be. Keyspaces are separate ordered maps that
    /// share the database's log, cache, snapshots and transactions. They cost almost nothing.
    ///
    /// ```
    /// # use quorate_engine as quorate;
    /// # let db = quorate::Config::new().temporary(true).open()?;
    /// let users = db.keyspace("users")?;
    /// users.insert("ada", "admin")?;
    /// assert_eq!(db.get("ada")?, None);
    /// assert_eq!(db.keyspace_names(), ["default", "users"]);
    ///
    /// assert!(db.drop_keyspace("users")?);
    /// assert!(db.existing_keyspace("users")?.is_none());
    /// # Ok::<(), quorate::Error>(())
    /// ```
    pub fn keyspace(&self, name: &str) -> Result<Keyspace> {
        let state = self.shared.names.get_or_create(self.engine(), name)?;
        Ok(self.handle(state))
    }

    /// The keyspace `name`, if it exists.
    pub fn existing_keyspace(&self, name: &str) -> Result<Option<Keyspace>> {
        Ok(self.shared.names.get(name)?.map(|state| self.handle(state)))
    }

    /// The names of all keyspaces, in order. `default` is always among them.
    pub fn keyspace_names(&self) -> Vec<String> {
        self.shared.names.list()
    }

    /// Removes a keyspace with all its keys, atomically and durably, and tells whether it existed.
    /// Its handles then fail with [`NotFound`](crate::ErrorKind::NotFound). `default` can only be
    /// cleared.
    pub fn drop_keyspace(&self, name: &str) -> Result<bool> {
        self.shared.names.remove(self.engine(), name)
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

    fn handle(&self, state: Arc<KeyspaceState>) -> Keyspace {
        Keyspace {
            state,
            ..self.0.clone()
        }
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
