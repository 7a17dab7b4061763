//! The real engine on a simulated disk, with no threads: for tests, fuzzing and the simulator.

use std::path::Path;

pub use quorate_wal::disk::Fault;
use quorate_wal::disk::Simulated;

use crate::{Config, Db, Result};

/// A disk in memory that holds one database. Clones share it.
#[derive(Clone, Default)]
pub struct SimulatedDisk(Simulated);

impl SimulatedDisk {
    /// An empty disk, with no fault planned.
    pub fn new() -> Self {
        Self::default()
    }

    /// Opens the database as a node would, creating it if need be.
    pub fn open(&self) -> Result<Db> {
        self.open_with(
            Config::new()
                .wide_keys()
                .cache_capacity(0)
                .memtable_bytes(1 << 20),
        )
    }

    /// Opens the database with `config`, but always on the memory store and without threads.
    pub fn open_with(&self, config: Config) -> Result<Db> {
        config.open_simulated(self.0.mount())
    }

    /// Drops what is unsynced. Handles that are still open can no longer reach the disk.
    pub fn crash(&self) {
        self.0.cut_power();
    }

    /// An independent copy.
    #[must_use]
    pub fn fork(&self) -> Self {
        Self(self.0.fork())
    }

    /// While set, the disk is full.
    pub fn fail_writes(&self, fail: bool) {
        match fail {
            true => self.0.plan(Fault::Full, 0),
            false => self.0.heal(),
        }
    }

    /// The bytes of all files.
    pub fn contents(&self) -> Vec<u8> {
        let files: Vec<_> = self.0.files().into_iter().map(|(_, bytes)| bytes).collect();
        files.concat()
    }

    /// Lets `change` edit every file.
    pub fn alter(&self, change: impl FnMut(&Path, &mut Vec<u8>)) {
        self.0.alter(change);
    }

    /// The file system, for finer faults.
    pub fn files(&self) -> &Simulated {
        &self.0
    }
}

impl std::fmt::Debug for SimulatedDisk {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        formatter.write_str("SimulatedDisk")
    }
}
