//! One node's machine: the disk that outlives a crash, and the process that does not.

use std::collections::BTreeMap;
use std::sync::Arc;

use parking_lot::Mutex;
use quorate_engine::simulation::SimulatedDisk;
use quorate_engine::{Db, Result};
use quorate_protocol::catalog::Catalog;
use quorate_protocol::identity::Credential;
use quorate_protocol::node::{Core, Servers};
use quorate_protocol::runtime::{Link, ShareFiles, Step};
use zeroize::Zeroizing;

use crate::timeline::Process;

/// Changes a node's servers each time that they are opened.
pub(crate) type Wrap = Arc<dyn Fn(&mut Step, Servers) -> Servers + Send + Sync>;

pub(crate) struct Machine {
    pub credential: Arc<Credential>,
    pub first_catalog: Arc<Catalog>,
    pub tolerance: Option<usize>,
    pub wrap: Option<Wrap>,
    pub disk: Disk,
    pub running: Option<Running>,
}

pub(crate) struct Running {
    pub process: Arc<Process>,
    pub core: Core,
    pub link: Link,
    pub commit_is_due: bool,
    pub db: Db,
}

/// All that a node has stored. Clones are the same disk.
#[derive(Clone, Default)]
pub struct Disk {
    /// The files of the node's engine.
    pub database: SimulatedDisk,
    /// Its key shares, which are kept outside the database.
    pub shares: Shares,
}

impl Disk {
    /// An independent copy.
    #[must_use]
    pub fn fork(&self) -> Self {
        Self {
            database: self.database.fork(),
            shares: Shares(Arc::new(Mutex::new(self.shares.0.lock().clone()))),
        }
    }
}

/// A node's share files. Clones are the same files.
#[derive(Clone, Default)]
pub struct Shares(Arc<Mutex<BTreeMap<String, Vec<u8>>>>);

impl ShareFiles for Shares {
    fn read(&self, name: &str) -> Result<Option<Zeroizing<Vec<u8>>>> {
        Ok(self.0.lock().get(name).cloned().map(Zeroizing::new))
    }

    fn write(&mut self, name: &str, contents: &[u8]) -> Result<()> {
        self.0.lock().insert(name.to_owned(), contents.to_vec());
        Ok(())
    }

    fn erase(&mut self, name: &str) -> Result<()> {
        self.0.lock().remove(name);
        Ok(())
    }

    fn names(&self) -> Result<Vec<String>> {
        Ok(self.0.lock().keys().cloned().collect())
    }
}
