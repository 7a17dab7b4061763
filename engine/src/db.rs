//! An open database.

use std::ops::Deref;
use std::path::{Path, PathBuf};

use crate::{Error, ErrorKind, Keyspace, Result};

/// An open database, which is also its keyspace `default`.
#[derive(Clone, Debug)]
pub struct Db(pub(crate) Keyspace);

impl Db {
    /// Opens the database in the folder `path`.
    pub fn open(path: impl AsRef<Path>) -> Result<Self> {
        Config::new().path(path).open()
    }
}

impl Deref for Db {
    type Target = Keyspace;

    fn deref(&self) -> &Keyspace {
        &self.0
    }
}

/// How to open a database.
#[derive(Clone, Debug, Default)]
pub struct Config {
    path: PathBuf,
}

impl Config {
    /// The default settings.
    pub fn new() -> Self {
        Self::default()
    }

    /// The database's folder.
    pub fn path(mut self, path: impl AsRef<Path>) -> Self {
        self.path = path.as_ref().into();
        self
    }

    /// Whether to create the database if there is none.
    pub fn create(self, _create: bool) -> Self {
        self
    }

    #[doc(hidden)]
    pub fn wide_keys(self) -> Self {
        self
    }

    /// Opens the database.
    pub fn open(&self) -> Result<Db> {
        let message = format!("{}: no store on disk is built yet", self.path.display());
        Err(Error::new(ErrorKind::Unsupported, message))
    }
}
