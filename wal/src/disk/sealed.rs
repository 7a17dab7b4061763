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
    /// Replaces the file. After a crash it is whole, with the old or the new contents.
    pub fn write_sealed(&self, path: &Path, magic: &[u8; 8], contents: &[u8]) -> Result<()> {
        let mut bytes = [magic, &VERSION.to_le_bytes()[..], contents].concat();
        bytes.extend(crc32fast::hash(&bytes).to_le_bytes());
        self.replace(path, &bytes)
    }

    /// Replaces the file with exactly `bytes`, by way of a draft whose name ends in `.new`.
    pub fn replace(&self, path: &Path, bytes: &[u8]) -> Result<()> {
        let draft = path.with_extension("new");
        let file = self.open(&draft, Access::Create)?;
        file.write_at(0, bytes)?;
        file.sync()?;
        drop(file);
        self.rename(&draft, path)?;
        self.sync_folder(path.parent().unwrap_or(path))
    }

    pub fn read_sealed(&self, path: &Path, magic: &[u8; 8]) -> Result<Vec<u8>> {
        let bytes = self.open_expected(path, Access::Read)?.read_all()?;
        let (version, contents) = bytes
            .split_last_chunk()
            .filter(|(sealed, checksum)| crc32fast::hash(sealed).to_le_bytes() == **checksum)
            .and_then(|(sealed, _)| sealed.strip_prefix(magic)?.split_first_chunk())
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
