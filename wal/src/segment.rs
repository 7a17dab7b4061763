//! Writes frames to the log's last file.
//!
//! The file is kept longer than its frames by writing zeros ahead of them. A sync that overwrites
//! zeros changes no size and no block map, so the file system has no journal entry to commit.

use std::mem;
use std::path::Path;

use crate::Result;
use crate::closed::{Closed, LONG_RECORD_BYTES};
use crate::disk::{Access, Disk, File};
use crate::frame::{Draft, HEADER_BYTES, Header, LENGTH_BYTES, records};
use crate::head::segment_path;

const PAGE_BYTES: u64 = 4 << 10;
/// The zeros grow with the file, so that a small database stays small.
const MAX_ZEROS_BYTES: u64 = 1 << 20;
/// For a frame this long, writing its bytes twice would cost more than the journal entry.
const LONG_FRAME_BYTES: usize = 256 << 10;
/// The log is seldom read, so synced frames leave the system's cache, whose pages then serve
/// the next ones. They go in steps of its largest page, since it drops only whole ones.
const UNCACHE_BYTES: u64 = 2 << 20;

pub(crate) struct Segment {
    pub file: File,
    pub salt: u32,
    /// Where the next frame goes.
    pub end: u64,
    pub size: u64,
    pub durable_size: u64,
    pub uncached: u64,
    /// The positions through which records are written, and synced.
    pub written: u64,
    pub synced: u64,
    /// Positions with their offsets.
    pub long_records: Vec<(u64, u64)>,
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
            uncached: 0,
            written: after,
            synced: after,
            long_records: Vec::new(),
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
        self.file.write_at(self.end, &draft.bytes)?;
        self.size = self.size.max(end);
        // Before they run out, so that the next frame can say that the file goes on behind it.
        let zeros_bytes = end.clamp(PAGE_BYTES, MAX_ZEROS_BYTES);
        if self.size - end < zeros_bytes / 2 && draft.bytes.len() < LONG_FRAME_BYTES {
            self.write_zeros(zeros_bytes, header.frame_bytes())?;
        }
        self.note_long_records(&draft.bytes[HEADER_BYTES..]);
        self.end = end;
        self.written += u64::from(draft.records);
        Ok(())
    }

    fn note_long_records(&mut self, payload: &[u8]) {
        let mut offset = self.end + HEADER_BYTES as u64;
        for (position, record) in (self.written + 1..).zip(records(payload)) {
            offset += LENGTH_BYTES as u64;
            if record.len() >= LONG_RECORD_BYTES {
                self.long_records.push((position, offset));
            }
            offset += record.len() as u64;
        }
    }

    pub fn close(self) -> Closed {
        Closed {
            path: self.file.path().into(),
            frames_bytes: self.end,
            long_records: self.long_records,
        }
    }

    /// Linux caches one long write in large pages, which make every later small sync slower. So
    /// the zeros go in pieces no longer than the frames that are likely to overwrite them.
    fn write_zeros(&mut self, zeros_bytes: u64, frame_bytes: u64) -> Result<()> {
        let piece_bytes = (frame_bytes / 2).next_power_of_two().max(PAGE_BYTES);
        let zeros = vec![0; piece_bytes as usize];
        let wanted = self.size + zeros_bytes;
        while self.size < wanted {
            let piece = &zeros[(self.size % piece_bytes) as usize..];
            self.file.write_at(self.size, piece)?;
            self.size += piece.len() as u64;
        }
        Ok(())
    }

    pub fn sync(&mut self) -> Result<()> {
        if self.synced < self.written {
            self.file.sync()?;
            self.synced = self.written;
            self.durable_size = self.size;
            let behind = self.end - self.end % UNCACHE_BYTES;
            (self.file).uncache(mem::replace(&mut self.uncached, behind)..behind);
        }
        Ok(())
    }
}
