//! Writes frames to the log's last file.
//!
//! The file is preallocated by writing zeros ahead of the frames. A write that overwrites zeros
//! changes no size and no block map, so syncing it needs no commit of the file system's journal.

use std::mem;
use std::path::Path;

use crate::Result;
use crate::closed::{ClosedSegment, LONG_RECORD_BYTES};
use crate::disk::{Access, Disk, File};
use crate::frame::{FrameBuffer, HEADER_BYTES, Header, LENGTH_BYTES, records};
use crate::head::segment_path;

const PAGE_BYTES: u64 = 4 << 10;
/// Preallocation grows with the file up to this step, so that a small database stays small.
const MAX_ZEROS_BYTES: u64 = 1 << 20;
/// Frames this long get no preallocation: writing their bytes twice, first as zeros, would cost
/// more than the journal commit.
const LONG_FRAME_BYTES: usize = 256 << 10;
/// The log is seldom read, so synced frames are evicted from the page cache, which can then reuse
/// their pages. The step is the size of its largest page, since it drops only whole ones.
const EVICT_STEP_BYTES: u64 = 2 << 20;

/// The segment that is being appended to. `synced <= written`, and `end` and `durable_size` are at
/// most `size`.
pub(crate) struct Segment {
    pub file: File,
    pub salt: u32,
    /// Where the next frame goes.
    pub end: u64,
    /// The file's size, with its preallocated zeros.
    pub size: u64,
    /// The size that the file is known to have after a power cut.
    pub durable_size: u64,
    /// The offset up to which the file was evicted from the page cache.
    pub evicted_until: u64,
    /// The position of the last record that was written.
    pub written: u64,
    /// The position of the last record that is durable.
    pub synced: u64,
    /// The position and offset of each record of [`LONG_RECORD_BYTES`] or more.
    pub long_records: Vec<(u64, u64)>,
}

impl Segment {
    /// An empty segment, durable under its name, for the records that follow position `after`.
    pub(crate) fn create(disk: &Disk, folder: &Path, salt: u32, after: u64) -> Result<Self> {
        let file = disk.open(&segment_path(folder, after + 1), Access::Create)?;
        file.sync()?;
        disk.sync_folder(folder)?;
        Ok(Self {
            file,
            salt,
            end: 0,
            size: 0,
            durable_size: 0,
            evicted_until: 0,
            written: after,
            synced: after,
            long_records: Vec::new(),
        })
    }

    pub(crate) fn write(&mut self, frame: &mut FrameBuffer) -> Result<()> {
        if frame.records == 0 {
            return Ok(());
        }
        let (header_bytes, payload) = frame.bytes.split_at_mut(HEADER_BYTES);
        debug_assert_eq!(
            records(payload).count(),
            frame.records as usize,
            "a frame holds as many records as its header counts"
        );
        let header = Header {
            salt: self.salt,
            payload_checksum: crc32fast::hash(payload),
            records: frame.records,
            payload_bytes: payload.len() as u64,
            first: self.written + 1,
            synced: self.synced,
            durable_size: self.durable_size,
        };
        header_bytes.copy_from_slice(&header.encode(self.end));
        let end = self.end + header.frame_bytes();
        self.file.write_at(self.end, &frame.bytes)?;
        self.size = self.size.max(end);
        // Extend the zeros before they run out. The next frame then records a durable size past its
        // own end, which lets recovery notice a file that was truncated at a frame boundary.
        let zeros_bytes = end.clamp(PAGE_BYTES, MAX_ZEROS_BYTES);
        if self.size - end < zeros_bytes / 2 && frame.bytes.len() < LONG_FRAME_BYTES {
            self.preallocate(zeros_bytes, header.frame_bytes())?;
        }
        self.note_long_records(&frame.bytes[HEADER_BYTES..]);
        self.end = end;
        self.written += u64::from(frame.records);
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

    pub(crate) fn close(self) -> ClosedSegment {
        debug_assert_eq!(
            self.synced, self.written,
            "a segment is synced before it is closed"
        );
        ClosedSegment {
            path: self.file.path().into(),
            frames_bytes: self.end,
            long_records: self.long_records,
        }
    }

    /// Appends at least `zeros_bytes` of zeros. Linux caches one long write in large pages, which
    /// make every later small sync slower, so the zeros are written in chunks no longer than the
    /// frames that are likely to overwrite them.
    fn preallocate(&mut self, zeros_bytes: u64, frame_bytes: u64) -> Result<()> {
        let chunk_bytes = (frame_bytes / 2).next_power_of_two().max(PAGE_BYTES);
        let zeros = vec![0; chunk_bytes as usize];
        let wanted = self.size + zeros_bytes;
        while self.size < wanted {
            let chunk = &zeros[(self.size % chunk_bytes) as usize..];
            self.file.write_at(self.size, chunk)?;
            self.size += chunk.len() as u64;
        }
        Ok(())
    }

    pub(crate) fn sync(&mut self) -> Result<()> {
        debug_assert!(
            self.end <= self.size && self.durable_size <= self.size,
            "the file covers its frames, and never shrinks"
        );
        if self.synced < self.written {
            self.file.sync()?;
            self.synced = self.written;
            self.durable_size = self.size;
            let evict_until = self.end - self.end % EVICT_STEP_BYTES;
            (self.file).evict_from_page_cache(
                mem::replace(&mut self.evicted_until, evict_until)..evict_until,
            );
        }
        Ok(())
    }
}
