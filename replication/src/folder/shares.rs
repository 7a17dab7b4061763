//! A node's shares of keys, one to a file, overwritten when they are replaced or erased.
//!
//! A name that starts with a dot is a file that a crash caught half written or half erased.

use std::fs::{self, OpenOptions};
use std::path::PathBuf;

use quorate_engine::{Error, Result};
use zeroize::Zeroizing;

use super::files;
use quorate_protocol::runtime::ShareFiles;

const MAX_NAME_BYTES: usize = 128;

/// The `shares/` folder of a node.
#[derive(Debug)]
pub struct DiskShares {
    folder: PathBuf,
}

impl DiskShares {
    /// Finishes what a crash interrupted. The caller must be the folder's only user.
    pub(super) fn open(folder: PathBuf) -> Result<Self> {
        files::ensure_folder(&folder)?;
        let shares = Self { folder };
        shares.shred_leftovers()?;
        Ok(shares)
    }

    fn shred_leftovers(&self) -> Result<()> {
        let mut leftovers = self
            .entries()?
            .into_iter()
            .filter(|name| name.starts_with('.'));
        leftovers.try_for_each(|name| files::shred(&self.folder.join(name)))
    }

    fn entries(&self) -> Result<Vec<String>> {
        let failed = |error| Error::io("list", &self.folder, error);
        let mut names = Vec::new();
        for entry in fs::read_dir(&self.folder).map_err(failed)? {
            let entry = entry.map_err(failed)?;
            if entry.file_type().map_err(failed)?.is_file() {
                names.extend(entry.file_name().into_string());
            }
        }
        names.sort();
        Ok(names)
    }

    fn path(&self, name: &str) -> Result<PathBuf> {
        if !is_share_name(name) {
            return Err(Error::invalid(format!("{name:?} cannot name a share")));
        }
        Ok(self.folder.join(name))
    }
}

fn is_share_name(name: &str) -> bool {
    let plain = |byte: u8| byte.is_ascii_alphanumeric() || b"._-".contains(&byte);
    (1..=MAX_NAME_BYTES).contains(&name.len()) && name.bytes().all(plain) && !name.starts_with('.')
}

impl ShareFiles for DiskShares {
    fn read(&self, name: &str) -> Result<Option<Zeroizing<Vec<u8>>>> {
        files::read(&self.path(name)?)
    }

    fn write(&mut self, name: &str, contents: &[u8]) -> Result<()> {
        let path = self.path(name)?;
        let old = OpenOptions::new().write(true).open(&path).ok();
        files::replace(&path, contents)?;
        old.map_or(Ok(()), files::overwrite)
            .map_err(|error| Error::io("erase", path, error))
    }

    fn erase(&mut self, name: &str) -> Result<()> {
        let path = self.path(name)?;
        // Renamed first, so that a crash cannot leave zeros that pass for a damaged share.
        match fs::rename(&path, files::hidden_beside(&path)) {
            Ok(()) => files::sync_parent(&path)?,
            Err(error) if error.kind() == std::io::ErrorKind::NotFound => {}
            Err(error) => return Err(Error::io("erase", path, error)),
        }
        self.shred_leftovers()
    }

    fn names(&self) -> Result<Vec<String>> {
        let mut names = self.entries()?;
        names.retain(|name| is_share_name(name));
        Ok(names)
    }
}
