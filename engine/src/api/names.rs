//! Creating, listing and dropping keyspaces.
//!
//! The list changes only under the writer lock, after the commit that records the change. An id is
//! not given out twice while the database is open, so an old handle never reaches a new keyspace.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU32, Ordering};

use parking_lot::RwLock;

use crate::core::Engine;
use crate::rows::{Bytes, Cell, Direction, Span, Write, keys};
use crate::{Error, ErrorKind, Result, limits};

pub(super) const DEFAULT: &str = "default";

/// The keyspaces that exist, by name.
pub(super) struct Names {
    keyspaces: RwLock<BTreeMap<String, Arc<KeyspaceState>>>,
    last_id: AtomicU32,
}

/// One keyspace, from its creation until it is dropped.
pub(super) struct KeyspaceState {
    pub name: String,
    pub prefix: Bytes,
    dropped: AtomicBool,
}

impl KeyspaceState {
    fn new(name: &str, id: u32) -> Arc<Self> {
        Arc::new(Self {
            name: name.into(),
            prefix: keys::keyspace_prefix(id),
            dropped: AtomicBool::new(false),
        })
    }

    #[inline]
    pub(super) fn check_exists(&self) -> Result<()> {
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
    pub(super) fn read(engine: &Engine) -> Result<Self> {
        let mut keyspaces = BTreeMap::from([(DEFAULT.into(), KeyspaceState::new(DEFAULT, 0))]);
        let mut last_id = 0;
        for row in (engine.read_view()).scan(&Span::prefixed(keys::NAME), Direction::Forward) {
            let (key, cell) = row?;
            let undecodable = || Error::damaged(&engine.path, None, "a keyspace has no valid name");
            let (name, id) = parse_name_row(&key, &cell).ok_or_else(undecodable)?;
            keyspaces.insert(name.into(), KeyspaceState::new(name, id));
            last_id = last_id.max(id);
        }
        Ok(Self {
            keyspaces: RwLock::new(keyspaces),
            last_id: AtomicU32::new(last_id),
        })
    }

    pub(super) fn default_keyspace(&self) -> Arc<KeyspaceState> {
        self.keyspaces.read()[DEFAULT].clone()
    }

    pub(super) fn get(&self, name: &str) -> Result<Option<Arc<KeyspaceState>>> {
        limits::check_keyspace_name(name)?;
        Ok(self.keyspaces.read().get(name).cloned())
    }

    pub(super) fn list(&self) -> Vec<String> {
        self.keyspaces.read().keys().cloned().collect()
    }

    pub(super) fn get_or_create(&self, engine: &Engine, name: &str) -> Result<Arc<KeyspaceState>> {
        if let Some(state) = self.get(name)? {
            return Ok(state);
        }
        if engine.settings.read_only {
            let message = format!("there is no keyspace {name:?} in {}", engine.path.display());
            return Err(Error::new(ErrorKind::NotFound, message));
        }
        let mut guard = engine.lock_writer()?;
        // Another thread may have created it while this one waited for the lock.
        if let Some(state) = self.get(name)? {
            return Ok(state);
        }
        let id = (self.last_id.load(Ordering::Relaxed).checked_add(1))
            .ok_or_else(|| Error::new(ErrorKind::TooLarge, "too many keyspaces were created"))?;
        self.last_id.store(id, Ordering::Relaxed);
        guard.commit_and_hold(vec![name_row(name, id)])?;
        let state = KeyspaceState::new(name, id);
        let replaced = self.keyspaces.write().insert(name.into(), state.clone());
        debug_assert!(
            replaced.is_none(),
            "the writer lock keeps a name from being created twice"
        );
        Ok(state)
    }

    /// Removes a keyspace and its rows in one commit. Returns whether it existed.
    pub(super) fn remove(&self, engine: &Engine, name: &str) -> Result<bool> {
        if name == DEFAULT {
            let message = "the keyspace \"default\" cannot be dropped; clear it instead";
            return Err(Error::invalid(message));
        }
        let mut guard = engine.lock_writer()?;
        let Some(state) = self.get(name)? else {
            return Ok(false);
        };
        let rows = Write::RemoveSpan(Span::prefixed(&state.prefix));
        guard.commit_and_hold(vec![rows, Write::Key(keys::name(name), None)])?;
        state.dropped.store(true, Ordering::Release);
        self.keyspaces.write().remove(name);
        Ok(true)
    }
}
