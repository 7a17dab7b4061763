//! What a node stores for itself: its catalog, and the version of all its tables.
//!
//! The version is the highest feature level of anything that the node has stored. It rises in the
//! same batch as that thing, so an older release either reads everything or refuses to start.

use std::sync::Arc;

use quorate_engine::{Error, ErrorKind, Result};

use crate::catalog::{Catalog, FeatureLevel};
use crate::runtime::{Service, Step, Storage, Table};

const NODE: Table = Table::new(Service::Node, 0);
const CATALOG_KEY: &[u8] = b"catalog";
const VERSION_KEY: &[u8] = b"version";

/// The version of a node's tables, which this release supports.
#[derive(Clone, Copy)]
pub(super) struct TablesVersion(FeatureLevel);

impl TablesVersion {
    /// Reads the version. A new node's is stored now, and is that of its first catalog.
    pub(super) fn open(storage: &mut Storage, first_catalog: &Catalog) -> Result<Self> {
        if let Some(stored) = Self::load(storage)? {
            return Ok(stored);
        }
        let version = Self::supported(first_catalog.level())?;
        version.commit(storage)?;
        Ok(version)
    }

    fn load(storage: &Storage) -> Result<Option<Self>> {
        let stored = storage.load(NODE, VERSION_KEY)?;
        stored.map(Self::supported).transpose()
    }

    fn supported(level: FeatureLevel) -> Result<Self> {
        if level.is_supported() {
            return Ok(Self(level));
        }
        let message = format!(
            "the node's data has format version {level}, and this release reads versions up to \
             {}; use a newer release",
            FeatureLevel::HIGHEST
        );
        Err(Error::new(ErrorKind::Unsupported, message))
    }

    /// Writes the version durably. That also shows whether the disk takes writes.
    pub(super) fn commit(self, storage: &mut Storage) -> Result<()> {
        storage.save(NODE, VERSION_KEY, &self.0);
        storage.commit(true)
    }

    /// Adds a higher version to the group's batch, if `level` needs one.
    pub(super) fn raise(&mut self, storage: &mut Storage, level: FeatureLevel) {
        if level > self.0 {
            self.0 = level;
            storage.save(NODE, VERSION_KEY, &level);
        }
    }

    /// Whether the node has stored a proposal to go above the level of `catalog`.
    pub(super) fn is_ahead_of(self, catalog: &Catalog) -> bool {
        self.0 > catalog.level()
    }
}

/// Adds `catalog` to the group's batch, which then needs a version of its level.
pub(super) fn save_catalog(step: &mut Step, catalog: &Catalog) {
    debug_assert!(
        catalog.level().is_supported(),
        "a node stores only what it can read"
    );
    step.storage.save(NODE, CATALOG_KEY, catalog);
    step.note_stored_level(catalog.level());
}

/// The catalog in a node's database, if it has moved on from its first.
pub fn stored_catalog(storage: &Storage) -> Result<Option<Arc<Catalog>>> {
    TablesVersion::load(storage)?;
    storage.load(NODE, CATALOG_KEY)
}
