//! Writes frames to the log's last file.
//!
//! The file is kept longer than its frames by writing zeros ahead of them. A sync that overwrites
//! zeros changes no size and no block map, so the file system has no journal entry to commit.

use std::path::Path;

use crate::Result;
use crate::disk::{Access, Disk, File};
use crate::frame::{Draft, HEADER_BYTES, Header, pad_with_zeros};
use crate::head::segment_path;

/// The zeros grow with the file, so that a small database stays small.
const MIN_ZEROS_BYTES: u64 = 4 << 10;
const MAX_ZEROS_BYTES: u64 = 1 << 20;
/// For a frame this long, writing its bytes twice would cost more than the journal entry.
const LONG_FRAME_BYTES: usize = 256 << 10;

pub(crate) struct Segment {
    pub file: File,
    pub salt: u32,
    /// Where the next frame goes.
    pub end: u64,
    pub size: u64,
    pub durable_size: u64,
    /// The positions through which records are written, and synced.
    pub written: u64,
    pub synced: u64,
}

impl Segment {
    /// An empty segment, durable under its name, for the records that follow position `after`.
    pub fn create(disk: &Disk, folder: &Path, salt: u32, after: u64) -> Result<Self> {
        let file = disk.open(&segment_path(folder, after + 1), Access::Create)?;
        file.sync()?;
        disk.sync_folder(folder)?;
        Ok(Self {
            file,
            salt,
            end: 0,
            size: 0,
            durable_size: 0,
            written: after,
            synced: after,
        })
    }

    pub fn write(&mut self, draft: &mut Draft) -> Result<()> {
        if draft.records == 0 {
            return Ok(());
        }
        let (room, payload) = draft.bytes.split_at_mut(HEADER_BYTES);
        let header = Header {
            salt: self.salt,
            payload_checksum: crc32fast::hash(payload),
            records: draft.records,
            payload_bytes: payload.len() as u64,
            first: self.written + 1,
            synced: self.synced,
            durable_size: self.durable_size,
        };
        room.copy_from_slice(&header.encode(self.end));
        let end = self.end + header.frame_bytes();
        if end > self.size && draft.bytes.len() < LONG_FRAME_BYTES {
            let zeros = end.clamp(MIN_ZEROS_BYTES, MAX_ZEROS_BYTES);
            let size = (end + zeros).next_multiple_of(MIN_ZEROS_BYTES);
            pad_with_zeros(&mut draft.bytes, (size - self.end) as usize);
        }
        self.file.write_at(self.end, &draft.bytes)?;
        self.size = self.size.max(self.end + draft.bytes.len() as u64);
        self.end = end;
        self.written += u64::from(draft.records);
        Ok(())
    }

    pub fn sync(&mut self) -> Result<()> {
        if self.synced < self.written {
            self.file.sync()?;
            self.synced = self.written;
            self.durable_size = self.size;
        }
        Ok(())
    }
}
