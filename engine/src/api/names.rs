//! Creating, listing and dropping keyspaces.
//!
//! The list changes only during a writer's turn, after the commit that records the change. An id
//! is not given out twice while the database is open, so an old handle never reaches a new keyspace.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU32, Ordering};

use parking_lot::RwLock;

use crate::core::Engine;
use crate::rows::{Bytes, Cell, Direction, Span, Write, keys};
use crate::{Db, Error, ErrorKind, Keyspace, Result, limits};

pub(super) const DEFAULT: &str = "default";

pub(super) struct Names {
    spaces: RwLock<BTreeMap<String, Arc<Space>>>,
    last_id: AtomicU32,
}

/// One keyspace, from its creation until it is dropped.
pub(super) struct Space {
    pub name: String,
    pub prefix: Bytes,
    dropped: AtomicBool,
}

impl Space {
    fn new(name: &str, id: u32) -> Arc<Self> {
        Arc::new(Self {
            name: name.into(),
            prefix: keys::keyspace_prefix(id),
            dropped: AtomicBool::new(false),
        })
    }

    #[inline]
    pub fn check_exists(&self) -> Result<()> {
        if self.dropped.load(Ordering::Acquire) {
            let message = format!("the keyspace {:?} was dropped", self.name);
            return Err(Error::new(ErrorKind::NotFound, message));
        }
        Ok(())
    }
}

/// The row that records a keyspace.
pub(super) fn name_row(name: &str, id: u32) -> Write {
    Write::Key(keys::name(name), Some(Cell::new(&id.to_be_bytes(), None)))
}

pub(super) fn parse_name_row<'a>(key: &'a [u8], cell: &Cell) -> Option<(&'a str, u32)> {
    let name = str::from_utf8(key.strip_prefix(keys::NAME)?).ok()?;
    Some((name, u32::from_be_bytes(cell.body().try_into().ok()?)))
}

impl Names {
    pub fn read(engine: &Engine) -> Result<Self> {
        let mut spaces = BTreeMap::from([(DEFAULT.into(), Space::new(DEFAULT, 0))]);
        let mut last_id = 0;
        for row in (engine.moment()).scan(&Span::prefixed(keys::NAME), Direction::Forward) {
            let (key, cell) = row?;
            let undecodable = || Error::damaged(&engine.path, None, "a keyspace has no valid name");
            let (name, id) = parse_name_row(&key, &cell).ok_or_else(undecodable)?;
            spaces.insert(name.into(), Space::new(name, id));
            last_id = last_id.max(id);
        }
        Ok(Self {
            spaces: RwLock::new(spaces),
            last_id: AtomicU32::new(last_id),
        })
    }

    pub fn default_space(&self) -> Arc<Space> {
        self.spaces.read()[DEFAULT].clone()
    }
}

impl Db {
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
        if let Some(keyspace) = self.existing_keyspace(name)? {
            return Ok(keyspace);
        }
        if self.engine().settings.read_only {
            let message = format!("there is no keyspace {name:?} in {}", self.path().display());
            return Err(Error::new(ErrorKind::NotFound, message));
        }
        let mut turn = self.engine().turn()?;
        if let Some(keyspace) = self.existing_keyspace(name)? {
            return Ok(keyspace);
        }
        let names = &self.shared.names;
        let id = (names.last_id.load(Ordering::Relaxed).checked_add(1))
            .ok_or_else(|| Error::new(ErrorKind::TooLarge, "too many keyspaces were created"))?;
        names.last_id.store(id, Ordering::Relaxed);
        turn.commit_and_keep(vec![name_row(name, id)])?;
        let space = Space::new(name, id);
        names.spaces.write().insert(name.into(), space.clone());
        Ok(self.handle(space))
    }

    /// The keyspace `name`, if it exists.
    pub fn existing_keyspace(&self, name: &str) -> Result<Option<Keyspace>> {
        limits::check_keyspace_name(name)?;
        let space = self.shared.names.spaces.read().get(name).cloned();
        Ok(space.map(|space| self.handle(space)))
    }

    /// The names of all keyspaces, in order. `default` is always among them.
    pub fn keyspace_names(&self) -> Vec<String> {
        self.shared.names.spaces.read().keys().cloned().collect()
    }

    /// Removes a keyspace with all its keys, atomically and durably, and tells whether it existed.
    /// Its handles then fail with [`ErrorKind::NotFound`]. `default` can only be cleared.
    pub fn drop_keyspace(&self, name: &str) -> Result<bool> {
        if name == DEFAULT {
            let message = "the keyspace \"default\" cannot be dropped; clear it instead";
            return Err(Error::invalid(message));
        }
        let mut turn = self.engine().turn()?;
        let Some(Keyspace { space, .. }) = self.existing_keyspace(name)? else {
            return Ok(false);
        };
        let rows = Write::RemoveSpan(Span::prefixed(&space.prefix));
        turn.commit_and_keep(vec![rows, Write::Key(keys::name(name), None)])?;
        space.dropped.store(true, Ordering::Release);
        self.shared.names.spaces.write().remove(name);
        Ok(true)
    }

    fn handle(&self, space: Arc<Space>) -> Keyspace {
        Keyspace {
            space,
            ..self.0.clone()
        }
    }
}
