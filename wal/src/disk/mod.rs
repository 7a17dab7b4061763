//! The seam between Quorate and the file system.
//!
//! [`Disk`] and [`File`] add the action and the path to every error. Behind them is either the
//! operating system or [`Simulated`], which fails, tears and reorders on request.

mod os;
mod sealed;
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

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Access {
    Read,
    Write,
    /// Write to a file that is new, or emptied.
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
    fn uncache(&self, _bytes: Range<u64>) {}
}

/// A file system. A change of names is durable only once its folder is synced.
#[derive(Clone)]
pub struct Disk(Arc<dyn FileSystem>);

impl Disk {
    /// The operating system's files.
    pub fn os() -> Self {
        Self(Arc::new(os::Os))
    }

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
                // Whoever made it may not have synced it, and may keep its parent from us.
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

    pub fn rename(&self, from: &Path, to: &Path) -> Result<()> {
        self.0.rename(from, to).map_err(Error::io("rename", from))
    }

    /// Gives a file a second name, which must be new.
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

    pub fn sync_folder(&self, folder: &Path) -> Result<()> {
        let synced = self.0.sync_folder(folder);
        synced.map_err(Error::io("sync", folder))
    }

    /// Takes a lock that readers share, or returns `None` if someone else is in the way.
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
    pub fn path(&self) -> &Path {
        &self.path
    }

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

    pub fn read_all(&self) -> Result<Vec<u8>> {
        let mut bytes = vec![0; self.size()? as usize];
        self.read_at(0, &mut bytes)?;
        Ok(bytes)
    }

    pub fn write_at(&self, offset: u64, bytes: &[u8]) -> Result<()> {
        let written = self.file.write_at(offset, bytes);
        written.map_err(Error::io("write", &self.path))
    }

    pub fn truncate(&self, size: u64) -> Result<()> {
        let truncated = self.file.truncate(size);
        truncated.map_err(Error::io("truncate", &self.path))
    }

    pub fn sync(&self) -> Result<()> {
        self.file.sync().map_err(Error::io("sync", &self.path))
    }

    /// Advises the system that these synced bytes will not be read soon.
    pub(crate) fn uncache(&self, bytes: Range<u64>) {
        self.file.uncache(bytes);
    }
}
