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

/// What is known at the place where a segment's whole frames end.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Ending {
    /// The position of the first record that could not be read.
    pub next: u64,
    /// The first position of the following segment, if there is one.
    pub following: Option<u64>,
    /// The highest position that the head, or any frame before or after this place, calls synced.
    pub synced: u64,
    pub size: u64,
    /// The highest size that a frame says the file had durably.
    pub durable_size: u64,
}

impl Ending {
    /// The recovery table. `None` means that whatever follows was never acknowledged.
    pub fn damage(&self) -> Option<String> {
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
    ending: Ending,
    /// The offset after the last whole frame.
    end: u64,
    /// The offset from which nothing vouches for the frames.
    unsynced_from: u64,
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
            let ending = Ending {
                next: first,
                following: head.segments.get(index + 1).copied(),
                synced: head.synced,
                size: reader.size,
                durable_size: 0,
            };
            tail = read_segment(&mut reader, ending, after, &mut apply)?;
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
        self.tail.ending.next - 1
    }

    /// Makes all replayed records durable, erases a torn tail, and opens the log for appending.
    pub fn resume(self) -> Result<Log> {
        let (end, tail) = (self.end(), &self.tail);
        // A process may have died between renaming the head and syncing its folder.
        self.disk.sync_folder(&self.folder)?;
        self.head.remove_others(&self.disk, &self.folder)?;
        let last = self.head.segments[self.head.segments.len() - 1];
        let path = segment_path(&self.folder, last);
        let file = self.disk.open(&path, Access::Write)?;

        // After a failed sync, pages can be readable although no later sync would write them.
        for offset in (tail.unsynced_from..tail.end).step_by(REWRITE_BYTES as usize) {
            let mut bytes = vec![0; REWRITE_BYTES.min(tail.end - offset) as usize];
            file.read_at(offset, &mut bytes)?;
            file.write_at(offset, &bytes)?;
        }
        // Otherwise a whole frame beyond the tear could join the history later.
        let mut size = tail.ending.size;
        if tail.torn {
            size = tail.end.max(tail.ending.durable_size);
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
            durable_size: tail.ending.durable_size,
            uncached: 0,
            written: end,
            synced: end,
            long_records: Vec::new(),
        };
        Ok(Log::resume(self.disk, self.folder, self.head, segment))
    }
}

fn read_segment<E: From<Error>>(
    reader: &mut Reader,
    mut ending: Ending,
    after: u64,
    apply: &mut impl FnMut(u64, &[u8]) -> Result<(), E>,
) -> Result<Tail, E> {
    let mut end = 0;
    // The offset and last position of each frame that nothing vouches for yet.
    let mut unsynced = VecDeque::new();
    while let Some((header, payload)) = reader.frame(end)?
        && header.first == ending.next
    {
        for (position, record) in (header.first..).zip(records(payload)) {
            if position > after {
                apply(position, record)?;
            }
        }
        ending.next = header.next();
        ending.synced = ending.synced.max(header.synced);
        ending.durable_size = ending.durable_size.max(header.durable_size);
        unsynced.push_back((end, ending.next - 1));
        while unsynced
            .pop_front_if(|(_, last)| *last <= ending.synced)
            .is_some()
        {}
        end += header.frame_bytes();
    }

    let torn = ending.following.is_none() && !reader.is_zero_from(end)?;
    let mut offset = end;
    while torn && let Some((found, header)) = reader.find_header(offset)? {
        ending.synced = ending.synced.max(header.synced);
        offset = found + 1;
    }
    if let Some(what) = ending.damage() {
        return Err(Error::damaged(reader.file.path(), Some(end), what).into());
    }
    Ok(Tail {
        ending,
        end,
        unsynced_from: unsynced.front().map_or(end, |&(offset, _)| offset),
        torn,
    })
}
