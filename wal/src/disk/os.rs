//! The operating system's files.

use std::fs::{self, File, TryLockError};
use std::io;
use std::path::Path;

use super::{Access, FileSystem, Lock, OpenFile};

pub(super) struct Os;

impl FileSystem for Os {
    fn open(&self, path: &Path, access: Access) -> io::Result<Box<dyn OpenFile>> {
        let file = File::options()
            .read(true)
            .write(access != Access::Read)
            .create(access == Access::Create)
            .truncate(access == Access::Create)
            .open(path)?;
        Ok(Box::new(file))
    }

    fn create_folder(&self, path: &Path) -> io::Result<()> {
        fs::create_dir(path)
    }

    fn list(&self, folder: &Path) -> io::Result<Vec<String>> {
        fs::read_dir(folder)?
            .map(|entry| Ok(entry?.file_name().to_string_lossy().into_owned()))
            .collect()
    }

    fn rename(&self, from: &Path, to: &Path) -> io::Result<()> {
        fs::rename(from, to)
    }

    fn link(&self, from: &Path, to: &Path) -> io::Result<()> {
        fs::hard_link(from, to)
    }

    fn remove(&self, path: &Path) -> io::Result<()> {
        if fs::symlink_metadata(path)?.is_dir() {
            fs::remove_dir_all(path)
        } else {
            fs::remove_file(path)
        }
    }

    fn sync_folder(&self, folder: &Path) -> io::Result<()> {
        // Windows cannot open a folder as a file.
        if cfg!(unix) {
            File::open(folder)?.sync_all()?;
        }
        Ok(())
    }

    fn lock(&self, path: &Path, access: Access) -> io::Result<Option<Lock>> {
        let writer = access != Access::Read;
        let mut options = File::options();
        let file = options.read(true).write(writer).create(writer).open(path)?;
        let locked = if writer {
            file.try_lock()
        } else {
            file.try_lock_shared()
        };
        match locked {
            Ok(()) => Ok(Some(Box::new(Locked(file)))),
            Err(TryLockError::WouldBlock) => Ok(None),
            Err(TryLockError::Error(error)) => Err(error),
        }
    }

    fn size(&self, path: &Path) -> io::Result<u64> {
        let measure = || {
            let metadata = fs::metadata(path)?;
            if !metadata.is_dir() {
                return Ok(metadata.len());
            }
            fs::read_dir(path)?
                .map(|entry| self.size(&entry?.path()))
                .sum::<io::Result<u64>>()
        };
        match measure() {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(0),
            size => size,
        }
    }
}

/// Creates a new file that only its owner can read, where the system has such modes.
pub fn create_private_file(path: &Path) -> io::Result<File> {
    let mut options = File::options();
    #[cfg(unix)]
    std::os::unix::fs::OpenOptionsExt::mode(&mut options, 0o600);
    options.write(true).create_new(true).open(path)
}

/// Creates a new folder that only its owner can enter, where the system has such modes.
pub fn create_private_folder(path: &Path) -> io::Result<()> {
    let builder = &mut fs::DirBuilder::new();
    #[cfg(unix)]
    std::os::unix::fs::DirBuilderExt::mode(builder, 0o700);
    builder.create(path)
}

/// Gives `to` the owner of `from`, where the system has owners.
#[cfg_attr(not(unix), allow(unused_variables))]
pub fn copy_owner(from: &Path, to: &Path) -> io::Result<()> {
    #[cfg(unix)]
    {
        use std::os::unix::fs::{MetadataExt, chown};
        let from = fs::metadata(from)?;
        chown(to, Some(from.uid()), Some(from.gid()))?;
    }
    Ok(())
}

struct Locked(File);

impl Drop for Locked {
    // Closing is not enough: a child process between fork and exec shares the descriptor.
    fn drop(&mut self) {
        let _ = self.0.unlock();
    }
}

impl OpenFile for File {
    fn size(&self) -> io::Result<u64> {
        Ok(self.metadata()?.len())
    }

    #[cfg(unix)]
    fn read_at(&self, offset: u64, bytes: &mut [u8]) -> io::Result<()> {
        std::os::unix::fs::FileExt::read_exact_at(self, bytes, offset)
    }

    #[cfg(unix)]
    fn write_at(&self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        std::os::unix::fs::FileExt::write_all_at(self, bytes, offset)
    }

    // Seeking is safe because no two threads use one `File` at the same time.
    #[cfg(not(unix))]
    fn read_at(&self, offset: u64, bytes: &mut [u8]) -> io::Result<()> {
        io::Seek::seek(&mut &*self, io::SeekFrom::Start(offset))?;
        io::Read::read_exact(&mut &*self, bytes)
    }

    #[cfg(not(unix))]
    fn write_at(&self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        io::Seek::seek(&mut &*self, io::SeekFrom::Start(offset))?;
        io::Write::write_all(&mut &*self, bytes)
    }

    fn truncate(&self, size: u64) -> io::Result<()> {
        self.set_len(size)
    }

    fn sync(&self) -> io::Result<()> {
        self.sync_data()
    }

    #[cfg(target_os = "linux")]
    fn evict_from_page_cache(&self, bytes: std::ops::Range<u64>) {
        if let Some(length) = std::num::NonZeroU64::new(bytes.end - bytes.start) {
            // Advice that is not taken does no harm.
            let advice = rustix::fs::Advice::DontNeed;
            let _ = rustix::fs::fadvise(self, bytes.start, Some(length), advice);
        }
    }
}
