//! A disk in memory, for the simulator.

use std::sync::Arc;

use parking_lot::Mutex;

use crate::keyspace::Rows;
use crate::{Db, Keyspace, Result};

/// A disk in memory. Clones share it.
#[derive(Clone, Debug, Default)]
pub struct SimulatedDisk(Arc<Mutex<Rows>>);

impl SimulatedDisk {
    pub fn new() -> Self {
        Self::default()
    }

    pub fn open(&self) -> Result<Db> {
        Ok(Db(Keyspace(self.0.clone())))
    }

    /// Drops what is unsynced. Every write is synced so far.
    pub fn crash(&self) {}

    /// An independent copy.
    pub fn fork(&self) -> Self {
        Self(Arc::new(Mutex::new(self.0.lock().clone())))
    }

    pub fn fail_writes(&self, fail: bool) {
        self.0.lock().fail_writes = fail;
    }
}
