//! Small private files, written so that a crash leaves the old contents or the new.

use std::fs::{self, File, OpenOptions};
use std::io::{self, Read, Write};
use std::path::{Path, PathBuf};

use quorate_engine::{Error, Result};
use quorate_wal::disk::{self, Disk};
use zeroize::Zeroizing;

/// Far above the largest catalog. It keeps a mistaken path from filling memory.
const MAX_FILE_BYTES: u64 = 16 << 20;

/// The contents, or `None` if there is no such file.
pub(super) fn read(path: &Path) -> Result<Option<Zeroizing<Vec<u8>>>> {
    use io::ErrorKind::{NotADirectory, NotFound};
    match File::open(path) {
        Ok(file) => read_open(&file, path).map(Some),
        Err(error) if matches!(error.kind(), NotFound | NotADirectory) => Ok(None),
        Err(error) => Err(Error::io("open", path, error)),
    }
}

fn read_open(file: &File, path: &Path) -> Result<Zeroizing<Vec<u8>>> {
    let failed = |error| Error::io("read", path, error);
    let metadata = file.metadata().map_err(failed)?;
    if metadata.is_dir() || metadata.len() > MAX_FILE_BYTES {
        let what = if metadata.is_dir() {
            "a folder"
        } else {
            "too large"
        };
        let path = path.display();
        return Err(Error::invalid(format!(
            "{path} is {what}; a small file was expected"
        )));
    }
    // Sized in advance, since growing would leave copies of a key in freed memory.
    let mut contents = Zeroizing::new(Vec::with_capacity(metadata.len() as usize + 1));
    file.take(MAX_FILE_BYTES)
        .read_to_end(&mut contents)
        .map_err(failed)?;
    Ok(contents)
}

/// Reads a file that its folder must have, so that a missing one is reported as damage.
pub(super) fn read_required(path: &Path) -> Result<Zeroizing<Vec<u8>>> {
    read(path)?.ok_or_else(|| Error::damaged(path, None, "the file is missing"))
}

/// Writes a file that must not exist yet.
pub(super) fn create(path: &Path, contents: &[u8]) -> Result<()> {
    write_new(path, contents)?;
    sync_parent(path)
}

/// Writes a file in place of any other of that name.
pub(super) fn replace(path: &Path, contents: &[u8]) -> Result<()> {
    let draft = hidden_beside(path);
    write_new(&draft, contents)?;
    // When root rewrites a service's file, the service must still be able to read it.
    disk::copy_owner(path, &draft).ok();
    if let Err(error) = fs::rename(&draft, path) {
        shred(&draft).ok();
        return Err(Error::io("replace", path, error));
    }
    sync_parent(path)
}

/// Rewrites a file, unless `edit` returns `None`. A file lock serializes concurrent updates.
pub(super) fn update(
    path: &Path,
    edit: impl FnOnce(&[u8]) -> Result<Option<Zeroizing<String>>>,
) -> Result<()> {
    // Otherwise the rename would replace a symbolic link, and not the file that it points to.
    let path = &fs::canonicalize(path).map_err(|error| Error::io("open", path, error))?;
    loop {
        let file = File::open(path).map_err(|error| Error::io("open", path, error))?;
        file.lock()
            .map_err(|error| Error::io("lock", path, error))?;
        let contents = read_open(&file, path)?;
        // The lock's previous holder may have replaced the file, leaving this one unlinked.
        if read(path)?.as_ref() == Some(&contents) {
            return edit(&contents)?.map_or(Ok(()), |new| replace(path, new.as_bytes()));
        }
    }
}

fn write_new(path: &Path, contents: &[u8]) -> Result<()> {
    let opened = disk::create_private_file(path);
    let mut file = opened.map_err(|error| not_created(path, error))?;
    let written = file.write_all(contents).and_then(|()| file.sync_all());
    written.map_err(|error| {
        shred(path).ok();
        Error::io("write", path, error)
    })
}

/// Makes a folder that must not exist yet.
pub(super) fn create_folder(path: &Path) -> Result<()> {
    disk::create_private_folder(path).map_err(|error| not_created(path, error))?;
    sync_parent(path)
}

/// Makes a folder that must not exist yet, and any that are missing above it.
pub(crate) fn create_private_folder(path: &Path) -> Result<()> {
    ensure_folder(parent(path))?;
    create_folder(path)
}

/// Makes a folder and those above it, as far as they are missing.
pub(super) fn ensure_folder(path: &Path) -> Result<()> {
    if path.is_dir() {
        return Ok(());
    }
    if path != parent(path) {
        ensure_folder(parent(path))?;
    }
    create_folder(path)
}

pub(super) fn remove(path: &Path) -> Result<()> {
    fs::remove_file(path).map_err(|error| Error::io("remove", path, error))?;
    sync_parent(path)
}

/// Overwrites a file before removing it, since removing alone leaves its bytes on the disk.
pub(super) fn shred(path: &Path) -> Result<()> {
    let file = OpenOptions::new().write(true).open(path);
    file.and_then(overwrite)
        .map_err(|error| Error::io("erase", path, error))?;
    remove(path)
}

/// Fills the file with zeros, durably.
pub(super) fn overwrite(mut file: File) -> io::Result<()> {
    io::copy(&mut io::repeat(0).take(file.metadata()?.len()), &mut file)?;
    file.sync_all()
}

/// A new name in the same folder, starting with a dot.
pub(super) fn hidden_beside(path: &Path) -> PathBuf {
    parent(path).join(format!(".quorate-{:016x}", rand::random::<u64>()))
}

pub(super) fn parent(path: &Path) -> &Path {
    match path.parent() {
        Some(parent) if !parent.as_os_str().is_empty() => parent,
        _ => Path::new("."),
    }
}

pub(super) fn sync_parent(path: &Path) -> Result<()> {
    Ok(Disk::os().sync_folder(parent(path))?)
}

pub(super) fn exists_already(path: &Path) -> Error {
    let path = path.display();
    Error::invalid(format!(
        "{path} exists already, and is left as it is; choose another place"
    ))
}

fn not_created(path: &Path, error: io::Error) -> Error {
    match error.kind() {
        io::ErrorKind::AlreadyExists => exists_already(path),
        _ => Error::io("create", path, error),
    }
}
