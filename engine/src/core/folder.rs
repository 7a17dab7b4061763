//! A database's folder: finding, creating and locking it.
//!
//! ```text
//! format     sealed: the store's name, then whether to compress; the database exists iff it does
//! lock       empty; locked by one writer, or by any number of readers
//! log/  values/  lsm/ or sled/
//! ```
//!
//! `format` is first written under another name, and renamed when all else is durable. So a
//! creation that was cut off is told from a database that has lost its `format`.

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
pub struct Format {
    pub store: StoreKind,
    pub compress: bool,
}

/// The name that `format` has while a database is in the making.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Draft {
    /// It holds no data, so the next open may start over.
    Creating,
    /// It holds some of a backup's data, and must never pass for a whole one.
    Copying,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Found {
    Nothing,
    Database,
}

pub fn log(database: &Path) -> PathBuf {
    database.join(LOG)
}

pub fn values(database: &Path) -> PathBuf {
    database.join(VALUES)
}

pub fn absolute(path: &Path) -> Result<PathBuf> {
    if path.as_os_str().is_empty() {
        return Err(Error::invalid("the database's path is empty"));
    }
    std::path::absolute(path).map_err(|error| Error::io("find", path, error))
}

pub fn not_found(path: &Path) -> Error {
    let message = format!("there is no database in {}", path.display());
    Error::new(ErrorKind::NotFound, message)
}

/// What is at `path`. Other people's files are an error, so that they are never mixed with ours.
pub fn find(disk: &Disk, path: &Path) -> Result<Found> {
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
    } else if has(Draft::Creating.name()) || names.iter().all(harmless) {
        Ok(Found::Nothing)
    } else if has(Draft::Copying.name()) {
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

pub fn lock(disk: &Disk, path: &Path, access: Access) -> Result<Option<Lock>> {
    match disk.lock(&path.join(LOCK), access) {
        Ok(Some(lock)) => Ok(Some(lock)),
        Ok(None) => {
            let message = format!(
                "the database in {} is locked: another process or handle has it open",
                path.display()
            );
            Err(Error::new(ErrorKind::Locked, message))
        }
        // A writer would have made the file.
        Err(error) if access == Access::Read && error.is_not_found() => Ok(None),
        Err(error) => Err(error.into()),
    }
}

impl Draft {
    fn name(self) -> &'static str {
        match self {
            Self::Creating => "creating",
            Self::Copying => "copying",
        }
    }

    /// Lays out empty folders, in place of any that an earlier attempt left.
    pub fn begin(self, disk: &Disk, path: &Path, format: Format) -> Result<()> {
        disk.write_sealed(&path.join(self.name()), MAGIC, &format.encode())?;
        remove_data(disk, path)?;
        disk.create_folder(&log(path))?;
        Ok(disk.create_folder(&values(path))?)
    }

    pub fn finish(self, disk: &Disk, path: &Path) -> Result<()> {
        disk.rename(&path.join(self.name()), &path.join(FORMAT))?;
        Ok(disk.sync_folder(path)?)
    }

    pub fn abandon(self, disk: &Disk, path: &Path) -> Result<()> {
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
    pub fn read(disk: &Disk, path: &Path) -> Result<Self> {
        let path = path.join(FORMAT);
        let bytes = disk.read_sealed(&path, MAGIC)?;
        let with_store = |store| [false, true].map(|compress| Self { store, compress });
        let mut known = StoreKind::ALL.into_iter().flat_map(with_store);
        known
            .find(|format| format.encode() == bytes)
            .ok_or_else(|| {
                let message = format!("{} names a store of a newer Quorate", path.display());
                Error::new(ErrorKind::Unsupported, message)
            })
    }

    pub fn write(self, disk: &Disk, path: &Path) -> Result<()> {
        Ok(disk.write_sealed(&path.join(FORMAT), MAGIC, &self.encode())?)
    }

    fn encode(self) -> Vec<u8> {
        [self.store.name().as_bytes(), &[self.compress.into()]].concat()
    }
}
