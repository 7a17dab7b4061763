//! A database's folder: finding, creating and locking it.
//!
//! ```text
//! format     checksummed: the store's name, and whether to compress; it marks a complete database
//! lock       empty; locked by one writer, or by any number of readers
//! log/  values/  lsm/ or sled/
//! ```
//!
//! `format` is first written under a staging name, and renamed when all else is durable. So an
//! interrupted creation can be told from a database that has lost its `format`.

use std::path::{Path, PathBuf};

use quorate_wal::disk::{Access, Disk, Lock};

use crate::store::StoreKind;
use crate::{Error, ErrorKind, Result};

const MAGIC: &[u8; 8] = b"Quorate\0";
const FORMAT: &str = "format";
const LOCK: &str = "lock";
const LOG: &str = "log";
const VALUES: &str = "values";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Format {
    pub store: StoreKind,
    pub compress: bool,
}

/// The name that `format` has while a database is being created.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Staging {
    /// It holds no data, so the next open may start over.
    Creating,
    /// It holds some of a backup's data, and must never pass for a whole one.
    Copying,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Found {
    Nothing,
    Database,
}

pub(crate) fn log(database: &Path) -> PathBuf {
    database.join(LOG)
}

pub(crate) fn values(database: &Path) -> PathBuf {
    database.join(VALUES)
}

pub(crate) fn absolute(path: &Path) -> Result<PathBuf> {
    if path.as_os_str().is_empty() {
        return Err(Error::invalid("the database's path is empty"));
    }
    std::path::absolute(path).map_err(|error| Error::io("find", path, error))
}

pub(crate) fn not_found(path: &Path) -> Error {
    let message = format!("there is no database in {}", path.display());
    Error::new(ErrorKind::NotFound, message)
}

/// What is at `path`. A folder with unrelated files is an error, so that a database is never
/// created among them.
pub(crate) fn find(disk: &Disk, path: &Path) -> Result<Found> {
    let shown = path.display();
    let names = match disk.list(path) {
        Ok(names) => names,
        Err(error) if error.is_not_found() => return Ok(Found::Nothing),
        Err(quorate_wal::Error::Io { source, .. })
            if source.kind() == std::io::ErrorKind::NotADirectory =>
        {
            return Err(Error::invalid(format!("{shown} is not a folder")));
        }
        Err(error) => return Err(error.into()),
    };
    let has = |name: &str| names.iter().any(|found| found == name);
    let has_store = StoreKind::ALL.iter().any(|store| has(store.name()));
    let harmless = |name: &String| {
        name.starts_with('.')
            || [LOCK, "lost+found", "creating.new", "copying.new"].contains(&&**name)
    };
    if has(FORMAT) {
        Ok(Found::Database)
    } else if has(Staging::Creating.name()) || names.iter().all(harmless) {
        Ok(Found::Nothing)
    } else if has(Staging::Copying.name()) {
        let what = "it is a copy that was never finished; delete it, and copy again";
        Err(Error::damaged(path, None, what))
    } else if has_store && (has(LOG) || has(VALUES)) {
        Ok(Found::Database)
    } else if has("conf") && has("db") {
        Err(Error::invalid(format!(
            "{shown} holds a sled database; `quorate import --from-sled` copies it into a new one"
        )))
    } else {
        Err(Error::invalid(format!(
            "{shown} holds other files, and no Quorate database"
        )))
    }
}

pub(crate) fn lock(disk: &Disk, path: &Path, access: Access) -> Result<Option<Lock>> {
    match disk.lock(&path.join(LOCK), access) {
        Ok(Some(lock)) => Ok(Some(lock)),
        Ok(None) => {
            let message = format!(
                "the database in {} is locked: another process or handle has it open",
                path.display()
            );
            Err(Error::new(ErrorKind::Locked, message))
        }
        // Writers create the lock file, so without it there is no writer.
        Err(error) if access == Access::Read && error.is_not_found() => Ok(None),
        Err(error) => Err(error.into()),
    }
}

impl Staging {
    fn name(self) -> &'static str {
        match self {
            Self::Creating => "creating",
            Self::Copying => "copying",
        }
    }

    /// Lays out empty folders, in place of any that an earlier attempt left.
    pub(crate) fn begin(self, disk: &Disk, path: &Path, format: Format) -> Result<()> {
        disk.write_checksummed(&path.join(self.name()), MAGIC, &format.encode())?;
        remove_data(disk, path)?;
        disk.create_folder(&log(path))?;
        Ok(disk.create_folder(&values(path))?)
    }

    pub(crate) fn finish(self, disk: &Disk, path: &Path) -> Result<()> {
        disk.rename(&path.join(self.name()), &path.join(FORMAT))?;
        Ok(disk.sync_folder(path)?)
    }

    pub(crate) fn abandon(self, disk: &Disk, path: &Path) -> Result<()> {
        remove_data(disk, path)?;
        disk.remove(&path.join(self.name()))?;
        Ok(disk.remove(&path.join(LOCK))?)
    }
}

fn remove_data(disk: &Disk, path: &Path) -> Result<()> {
    let stores = StoreKind::ALL.map(StoreKind::name);
    for name in [LOG, VALUES].iter().chain(&stores) {
        disk.remove(&path.join(name))?;
    }
    Ok(disk.sync_folder(path)?)
}

impl Format {
    pub(crate) fn read(disk: &Disk, path: &Path) -> Result<Self> {
        let path = path.join(FORMAT);
        let bytes = disk.read_checksummed(&path, MAGIC)?;
        let with_store = |store| [false, true].map(|compress| Self { store, compress });
        let mut known = StoreKind::ALL.into_iter().flat_map(with_store);
        known
            .find(|format| format.encode() == bytes)
            .ok_or_else(|| {
                let message = format!("{} names a store of a newer Quorate", path.display());
                Error::new(ErrorKind::Unsupported, message)
            })
    }

    pub(crate) fn write(self, disk: &Disk, path: &Path) -> Result<()> {
        Ok(disk.write_checksummed(&path.join(FORMAT), MAGIC, &self.encode())?)
    }

    fn encode(self) -> Vec<u8> {
        [self.store.name().as_bytes(), &[self.compress.into()]].concat()
    }
}
