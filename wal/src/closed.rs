//! A segment that takes no more frames. The engine can *keep* it under a hard link after the log
//! has released it, so that its large values need not be written a second time.

use std::path::{Path, PathBuf};

use crate::Result;
use crate::disk::{Access, Disk};
use crate::frame::records;
use crate::reader::Reader;

/// The log notes where it writes each record of this size or more.
pub const LONG_RECORD_BYTES: usize = 4 << 10;

/// A segment that is synced, and that a durable head no longer names as the last.
pub struct ClosedSegment {
    pub(crate) path: PathBuf,
    pub(crate) frames_bytes: u64,
    /// Positions with their offsets, ascending.
    pub(crate) long_records: Vec<(u64, u64)>,
}

impl ClosedSegment {
    /// The size of the file, without its preallocated zeros.
    pub fn size_bytes(&self) -> u64 {
        self.frames_bytes
    }

    /// Where a long record starts, if it was written here since the log was opened.
    pub fn offset_of(&self, position: u64) -> Option<u64> {
        let found = (self.long_records).binary_search_by_key(&position, |&(position, _)| position);
        Some(self.long_records[found.ok()?].1)
    }

    /// Durably hard-links the file as `path`, and truncates its preallocated zeros. It fails on
    /// file systems without hard links. The log stays valid whether or not it succeeds.
    pub fn keep_as(&self, disk: &Disk, path: &Path) -> Result<()> {
        disk.link(&self.path, path)?;
        let file = disk.open(path, Access::Write)?;
        file.truncate(self.frames_bytes)?;
        file.sync()?;
        disk.sync_folder(path.parent().unwrap_or(path))
    }
}

/// Passes the records of a kept segment to `found`, damaged ones too, as far as they can be told
/// apart. Returns the offset of the first damage.
pub fn read_kept(disk: &Disk, path: &Path, mut found: impl FnMut(&[u8])) -> Result<Option<u64>> {
    let mut reader = Reader::new(disk.open_expected(path, Access::Read)?, None)?;
    let (mut offset, mut intact_until) = (0, 0);
    while let Some((start, header)) = reader.find_header(offset)? {
        reader.salt = Some(header.salt);
        offset = start.saturating_add(header.frame_bytes());
        let payload = reader.payload(start, &header)?;
        records(payload).for_each(&mut found);
        if start == intact_until && header.matches(payload) {
            intact_until = offset;
        }
    }
    Ok((intact_until < reader.size).then_some(intact_until))
}
