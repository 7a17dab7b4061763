//! Reads a log back, and tells a torn tail from damage.
//!
//! Reading changes nothing. Only [`Recovery::resume`] writes, and a crash while it does leaves a
//! log that recovers to the same records.

use std::collections::VecDeque;
use std::path::{Path, PathBuf};

use crate::disk::{Access, Disk};
use crate::frame::records;
use crate::head::{Head, segment_path};
use crate::reader::Reader;
use crate::segment::Segment;
use crate::{Error, Log, Result};

const REWRITE_BYTES: u64 = 1 << 20;

/// What recovery knows at the point where a segment's intact frames end.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct SegmentEnd {
    /// The position of the first record that could not be read.
    pub next: u64,
    /// The first position of the following segment, if there is one.
    pub following: Option<u64>,
    /// The highest synced watermark in the head, or in any frame before or after this point.
    pub synced: u64,
    /// The file's actual size.
    pub size: u64,
    /// The highest size that a frame says the file had durably.
    pub durable_size: u64,
}

impl SegmentEnd {
    /// The recovery table: what is damaged, if anything. `None` means that whatever follows this
    /// point is a torn tail, which was never acknowledged.
    pub(crate) fn damage(&self) -> Option<String> {
        let next = self.next;
        match self.following {
            Some(following) if following == next => None,
            Some(_) => Some(format!("record {next} is unreadable, and later ones exist")),
            None if next <= self.synced => {
                Some(format!("record {next} was synced, and is unreadable"))
            }
            None if self.size < self.durable_size => Some("the file is cut short".into()),
            None => None,
        }
    }
}

/// A log that has been read to its end.
pub struct Recovery {
    disk: Disk,
    folder: PathBuf,
    head: Head,
    tail: Tail,
}

#[derive(Default)]
struct Tail {
    segment_end: SegmentEnd,
    /// The offset after the last whole frame.
    end: u64,
    /// The offset of the first frame that no watermark records as synced.
    unsynced_from: u64,
    /// Whether anything but zeros follows `end`.
    torn: bool,
}

impl Recovery {
    /// Passes each record past position `after` to `apply`, in order.
    pub fn replay<E: From<Error>>(
        disk: &Disk,
        folder: &Path,
        after: u64,
        mut apply: impl FnMut(u64, &[u8]) -> Result<(), E>,
    ) -> Result<Self, E> {
        let head = Head::read(disk, folder)?;
        let reached = head.segments.partition_point(|&first| first - 1 <= after);
        let Some(start) = reached.checked_sub(1) else {
            let first = head.segments[0];
            let what = format!("the log starts at record {first}, but the store ends at {after}");
            return Err(Error::damaged(&Head::path(folder), None, what).into());
        };
        let mut tail = Tail::default();
        for (index, &first) in head.segments.iter().enumerate().skip(start) {
            let file = disk.open_expected(&segment_path(folder, first), Access::Read)?;
            let mut reader = Reader::new(file, Some(head.salt))?;
            let segment_end = SegmentEnd {
                next: first,
                following: head.segments.get(index + 1).copied(),
                synced: head.synced,
                size: reader.size,
                durable_size: 0,
            };
            tail = read_segment(&mut reader, segment_end, after, &mut apply)?;
        }
        Ok(Self {
            disk: disk.clone(),
            folder: folder.into(),
            head,
            tail,
        })
    }

    /// The position of the last record.
    pub fn end(&self) -> u64 {
        self.tail.segment_end.next - 1
    }

    /// Makes all replayed records durable, erases a torn tail, and opens the log for appending.
    pub fn resume(self) -> Result<Log> {
        let (end, tail) = (self.end(), &self.tail);
        debug_assert!(
            self.head.synced <= end,
            "replay refuses a log that ends before its synced watermark"
        );
        // A process may have died between renaming the head and syncing its folder.
        self.disk.sync_folder(&self.folder)?;
        self.head.remove_others(&self.disk, &self.folder)?;
        let last = self.head.segments[self.head.segments.len() - 1];
        let path = segment_path(&self.folder, last);
        let file = self.disk.open(&path, Access::Write)?;

        // After a failed sync, Linux may keep pages readable but mark them clean, so that no later
        // sync writes them. Writing them again makes them dirty.
        for offset in (tail.unsynced_from..tail.end).step_by(REWRITE_BYTES as usize) {
            let mut bytes = vec![0; REWRITE_BYTES.min(tail.end - offset) as usize];
            file.read_at(offset, &mut bytes)?;
            file.write_at(offset, &bytes)?;
        }
        // Otherwise a whole frame beyond the tear could join the history later.
        let mut size = tail.segment_end.size;
        if tail.torn {
            size = tail.end.max(tail.segment_end.durable_size);
            file.truncate(size)?;
            file.write_at(tail.end, &vec![0; (size - tail.end) as usize])?;
        }
        if tail.torn || tail.unsynced_from < tail.end {
            file.sync()?;
        }
        let segment = Segment {
            file,
            salt: self.head.salt,
            end: tail.end,
            size,
            durable_size: tail.segment_end.durable_size,
            evicted_until: 0,
            written: end,
            synced: end,
            long_records: Vec::new(),
        };
        Ok(Log::resume(self.disk, self.folder, self.head, segment))
    }
}

fn read_segment<E: From<Error>>(
    reader: &mut Reader,
    mut segment_end: SegmentEnd,
    after: u64,
    apply: &mut impl FnMut(u64, &[u8]) -> Result<(), E>,
) -> Result<Tail, E> {
    let mut end = 0;
    // The offset and last position of each frame that no watermark records as synced yet.
    let mut unsynced = VecDeque::new();
    while let Some((header, payload)) = reader.frame(end)?
        && header.first == segment_end.next
    {
        for (position, record) in (header.first..).zip(records(payload)) {
            if position > after {
                apply(position, record)?;
            }
        }
        segment_end.next = header.next();
        segment_end.synced = segment_end.synced.max(header.synced);
        segment_end.durable_size = segment_end.durable_size.max(header.durable_size);
        unsynced.push_back((end, segment_end.next - 1));
        while unsynced
            .pop_front_if(|(_, last)| *last <= segment_end.synced)
            .is_some()
        {}
        end += header.frame_bytes();
    }

    let torn = segment_end.following.is_none() && !reader.is_zero_from(end)?;
    let mut offset = end;
    while torn && let Some((found, header)) = reader.find_header(offset)? {
        segment_end.synced = segment_end.synced.max(header.synced);
        offset = found + 1;
    }
    if let Some(what) = segment_end.damage() {
        return Err(Error::damaged(reader.file.path(), Some(end), what).into());
    }
    Ok(Tail {
        segment_end,
        end,
        unsynced_from: unsynced.front().map_or(end, |&(offset, _)| offset),
        torn,
    })
}
