//! Small files that are checksummed as a whole and replaced atomically.
//!
//! ```text
//! magic (8) | format version (u32) | contents | CRC-32 of all that (u32)      little-endian
//! ```

use std::path::Path;

use super::{Access, Disk};
use crate::{Error, Result};

const VERSION: u32 = 1;

impl Disk {
    /// Atomically replaces the file with `contents`, framed by `magic`, a version and a checksum.
    pub fn write_checksummed(&self, path: &Path, magic: &[u8; 8], contents: &[u8]) -> Result<()> {
        let mut bytes = [magic, &VERSION.to_le_bytes()[..], contents].concat();
        bytes.extend(crc32fast::hash(&bytes).to_le_bytes());
        self.replace(path, &bytes)
    }

    /// Atomically and durably replaces the file with exactly `bytes`, by renaming a temporary file
    /// whose name ends in `.new`.
    pub fn replace(&self, path: &Path, bytes: &[u8]) -> Result<()> {
        let temporary = path.with_extension("new");
        let file = self.open(&temporary, Access::Create)?;
        file.write_at(0, bytes)?;
        file.sync()?;
        drop(file);
        self.rename(&temporary, path)?;
        self.sync_folder(path.parent().unwrap_or(path))
    }

    /// The contents of a file that [`Disk::write_checksummed`] wrote. A missing file, another
    /// `magic` or a wrong checksum is damage.
    pub fn read_checksummed(&self, path: &Path, magic: &[u8; 8]) -> Result<Vec<u8>> {
        let bytes = self.open_expected(path, Access::Read)?.read_all()?;
        let (version, contents) = bytes
            .split_last_chunk()
            .filter(|(body, checksum)| crc32fast::hash(body).to_le_bytes() == **checksum)
            .and_then(|(body, _)| body.strip_prefix(magic)?.split_first_chunk())
            .ok_or_else(|| Error::damaged(path, Some(0), "its checksum does not match"))?;
        match u32::from_le_bytes(*version) {
            VERSION => Ok(contents.to_vec()),
            version => Err(Error::UnknownVersion {
                file: path.into(),
                version,
            }),
        }
    }
}
