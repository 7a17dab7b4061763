//! What all handles of one database share. Dropping the last reference closes the database.

use std::sync::Arc;

use tempfile::TempDir;

use super::names::Names;
use crate::Result;
use crate::core::{Engine, RunningEngine};

pub(super) struct Shared {
    pub engine: RunningEngine,
    pub names: Names,
    /// Last, so that the folder is deleted only once the engine has closed.
    _temporary: Option<TempDir>,
}

impl Shared {
    /// Reads the list of keyspaces, and starts the background tasks.
    pub(super) fn start(engine: Engine, temporary: Option<TempDir>) -> Result<Arc<Self>> {
        let names = Names::read(&engine)?;
        Ok(Arc::new(Self {
            engine: RunningEngine::start(engine)?,
            names,
            _temporary: temporary,
        }))
    }
}
