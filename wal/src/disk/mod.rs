//! The seam between Quorate and the file system.
//!
//! [`Disk`] and [`File`] add the action and the path to every error. Behind them is either the
//! operating system or [`Simulated`], which fails, tears and reorders on request.

mod checksummed;
mod os;
mod simulated;

use std::io;
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::Arc;

pub use os::{copy_owner, create_private_file, create_private_folder};
pub use simulated::{Fault, Simulated};

use crate::{Error, Result};

/// Holds a lock until it is dropped.
pub type Lock = Box<dyn Send + Sync>;

/// What a file is opened or locked for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Access {
    /// Read a file that exists.
    Read,
    /// Read and write a file that exists.
    Write,
    /// Read and write a file that is created, or truncated if it exists.
    Create,
}

trait FileSystem: Send + Sync {
    fn open(&self, path: &Path, access: Access) -> io::Result<Box<dyn OpenFile>>;
    fn create_folder(&self, path: &Path) -> io::Result<()>;
    fn list(&self, folder: &Path) -> io::Result<Vec<String>>;
    fn rename(&self, from: &Path, to: &Path) -> io::Result<()>;
    fn link(&self, from: &Path, to: &Path) -> io::Result<()>;
    fn remove(&self, path: &Path) -> io::Result<()>;
    fn sync_folder(&self, folder: &Path) -> io::Result<()>;
    fn lock(&self, path: &Path, access: Access) -> io::Result<Option<Lock>>;
    fn size(&self, path: &Path) -> io::Result<u64>;
}

trait OpenFile: Send + Sync {
    fn size(&self) -> io::Result<u64>;
    fn read_at(&self, offset: u64, bytes: &mut [u8]) -> io::Result<()>;
    fn write_at(&self, offset: u64, bytes: &[u8]) -> io::Result<()>;
    fn truncate(&self, size: u64) -> io::Result<()>;
    fn sync(&self) -> io::Result<()>;
    fn evict_from_page_cache(&self, _bytes: Range<u64>) {}
}

/// A file system. A change of names is durable only once its folder is synced.
#[derive(Clone)]
pub struct Disk(Arc<dyn FileSystem>);

impl Disk {
    /// The operating system's files.
    pub fn os() -> Self {
        Self(Arc::new(os::Os))
    }

    /// Opens a file. The name of a new one is durable only once its folder is synced.
    pub fn open(&self, path: &Path, access: Access) -> Result<File> {
        let file = self.0.open(path, access).map_err(Error::io("open", path))?;
        let path = path.into();
        Ok(File { path, file })
    }

    /// Opens a file that other files say exists, so that its absence is damage.
    pub fn open_expected(&self, path: &Path, access: Access) -> Result<File> {
        self.open(path, access).map_err(|error| {
            if error.is_not_found() {
                Error::damaged(path, None, "the file is missing")
            } else {
                error
            }
        })
    }

    /// Creates a folder and its missing parents, durably.
    pub fn create_folder(&self, path: &Path) -> Result<()> {
        let Some(parent) = path.parent() else {
            return Ok(());
        };
        let mut created = self.0.create_folder(path);
        if matches!(&created, Err(error) if error.kind() == io::ErrorKind::NotFound) {
            self.create_folder(parent)?;
            created = self.0.create_folder(path);
        }
        match created {
            Ok(()) => self.sync_folder(parent),
            Err(error) if error.kind() == io::ErrorKind::AlreadyExists => {
                // Its creator may not have synced the parent, and we may lack the right to open
                // that.
                match self.0.sync_folder(parent) {
                    Err(error) if error.kind() == io::ErrorKind::PermissionDenied => Ok(()),
                    synced => synced.map_err(Error::io("sync", parent)),
                }
            }
            Err(error) => Err(Error::io("create", path)(error)),
        }
    }

    /// The names in a folder, sorted.
    pub fn list(&self, folder: &Path) -> Result<Vec<String>> {
        let mut names = self.0.list(folder).map_err(Error::io("list", folder))?;
        names.sort();
        Ok(names)
    }

    /// Renames a file atomically, replacing any at `to`.
    pub fn rename(&self, from: &Path, to: &Path) -> Result<()> {
        self.0.rename(from, to).map_err(Error::io("rename", from))
    }

    /// Creates the hard link `to`, which must not exist.
    pub(crate) fn link(&self, from: &Path, to: &Path) -> Result<()> {
        self.0.link(from, to).map_err(Error::io("link", from))
    }

    /// Removes a file, or a folder with all that it holds, if it exists.
    pub fn remove(&self, path: &Path) -> Result<()> {
        match self.0.remove(path) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(()),
            removed => removed.map_err(Error::io("remove", path)),
        }
    }

    /// Makes the creations, renames and removals in `folder` durable. On Windows it does nothing.
    pub fn sync_folder(&self, folder: &Path) -> Result<()> {
        let synced = self.0.sync_folder(folder);
        synced.map_err(Error::io("sync", folder))
    }

    /// Locks a file: shared for [`Access::Read`], and otherwise exclusive. It does not wait, and
    /// returns `None` if a conflicting lock is held.
    pub fn lock(&self, path: &Path, access: Access) -> Result<Option<Lock>> {
        self.0.lock(path, access).map_err(Error::io("lock", path))
    }

    /// The bytes in a file, or in all files under a folder. What does not exist has none.
    pub fn size(&self, path: &Path) -> Result<u64> {
        self.0.size(path).map_err(Error::io("measure", path))
    }
}

/// An open file. Its contents and size are durable only once it is synced.
pub struct File {
    path: PathBuf,
    file: Box<dyn OpenFile>,
}

impl File {
    /// The path that the file was opened with.
    pub fn path(&self) -> &Path {
        &self.path
    }

    /// The size in bytes, with unsynced writes.
    pub fn size(&self) -> Result<u64> {
        self.file.size().map_err(Error::io("measure", &self.path))
    }

    /// Fills `bytes`. Callers read only what should exist, so a file that ends early is damaged.
    pub fn read_at(&self, offset: u64, bytes: &mut [u8]) -> Result<()> {
        self.file.read_at(offset, bytes).map_err(|error| {
            if error.kind() == io::ErrorKind::UnexpectedEof {
                Error::damaged(&self.path, Some(offset), "the file is cut short")
            } else {
                Error::io("read", &self.path)(error)
            }
        })
    }

    /// Reads the whole file into memory.
    pub fn read_all(&self) -> Result<Vec<u8>> {
        let mut bytes = vec![0; self.size()? as usize];
        self.read_at(0, &mut bytes)?;
        Ok(bytes)
    }

    /// Writes all of `bytes`, extending the file if need be. A failure may leave some of them.
    pub fn write_at(&self, offset: u64, bytes: &[u8]) -> Result<()> {
        let written = self.file.write_at(offset, bytes);
        written.map_err(Error::io("write", &self.path))
    }

    /// Sets the size, cutting the file or extending it with zeros.
    pub fn truncate(&self, size: u64) -> Result<()> {
        let truncated = self.file.truncate(size);
        truncated.map_err(Error::io("truncate", &self.path))
    }

    /// Makes the contents and size durable. After a failure, a later success does not prove that
    /// the earlier writes are durable.
    pub fn sync(&self) -> Result<()> {
        self.file.sync().map_err(Error::io("sync", &self.path))
    }

    /// Advises the system that these synced bytes will not be read soon.
    pub(crate) fn evict_from_page_cache(&self, bytes: Range<u64>) {
        self.file.evict_from_page_cache(bytes);
    }
}
