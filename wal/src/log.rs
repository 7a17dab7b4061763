//! Appending, with group commit.
//!
//! The log has no thread of its own. A caller that needs the disk takes the segment, if it is free,
//! and becomes the group's leader: it writes and syncs all queued records. Callers that arrive
//! meanwhile form the next group.
//!
//! Three watermarks only rise, and keep their order: synced ≤ written ≤ appended. A failed write or
//! sync poisons the log for good, because the file may have a hole that the page cache hides.

use std::hash::{BuildHasher, RandomState};
use std::mem;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};

use parking_lot::{Condvar, Mutex, MutexGuard};

use crate::disk::Disk;
use crate::frame::FrameBuffer;
use crate::head::Head;
use crate::segment::Segment;
use crate::{ClosedSegment, Error, Result};

/// Unsynced records are handed to the operating system once they take this much memory.
const SPILL_BYTES: usize = 512 << 10;

/// A log that is open for appending.
pub struct Log {
    disk: Disk,
    folder: PathBuf,
    queue: Mutex<Queue>,
    segment_returned: Condvar,
    head: Mutex<Head>,
    synced: AtomicU64,
    failed: AtomicBool,
    should_spill: AtomicBool,
}

struct Queue {
    /// The records that are appended and not yet written.
    frame: FrameBuffer,
    /// The last group's buffer, kept for its allocation.
    spare: FrameBuffer,
    appended: u64,
    /// `None` while a group's leader is using it.
    segment: Option<Segment>,
    failure: Option<Error>,
    syncs: u64,
}

impl Log {
    /// Starts an empty log whose first record will follow position `after`. It atomically replaces
    /// any log in `folder`, which must exist and hold no record past `after`.
    pub fn create(disk: &Disk, folder: &Path, after: u64) -> Result<Self> {
        let head = Head {
            salt: RandomState::new().hash_one(after) as u32 | 1,
            synced: after,
            segments: vec![after + 1],
        };
        let segment = Segment::create(disk, folder, head.salt, after)?;
        head.write(disk, folder)?;
        head.remove_others(disk, folder)?;
        Ok(Self::resume(disk.clone(), folder.into(), head, segment))
    }

    pub(crate) fn resume(disk: Disk, folder: PathBuf, head: Head, segment: Segment) -> Self {
        Self {
            disk,
            folder,
            segment_returned: Condvar::new(),
            head: Mutex::new(head),
            synced: AtomicU64::new(segment.synced),
            failed: AtomicBool::new(false),
            should_spill: AtomicBool::new(false),
            queue: Mutex::new(Queue {
                frame: FrameBuffer::default(),
                spare: FrameBuffer::default(),
                appended: segment.written,
                segment: Some(segment),
                failure: None,
                syncs: 0,
            }),
        }
    }

    /// Queues the record that `write` adds to the buffer, and returns its position. It does no I/O.
    ///
    /// # Panics
    /// If the record has 4 GiB or more.
    pub fn append(&self, write: impl FnOnce(&mut Vec<u8>)) -> Result<u64> {
        let mut queue = self.queue.lock();
        queue.check()?;
        queue.frame.push(write);
        queue.appended += 1;
        if queue.frame.bytes.len() >= SPILL_BYTES {
            self.should_spill.store(true, Ordering::Relaxed);
        }
        Ok(queue.appended)
    }

    /// Returns once all records through `position` are durable.
    pub fn sync(&self, position: u64) -> Result<()> {
        debug_assert!(
            position <= self.appended(),
            "only appended records can be synced"
        );
        self.group_commit(|| self.synced() >= position, Segment::sync)
    }

    /// Writes the queued records without syncing, if they take much memory.
    pub fn spill(&self) -> Result<()> {
        self.group_commit(|| !self.should_spill.load(Ordering::Relaxed), |_| Ok(()))
    }

    /// Syncs all records and starts a new segment, so that they can later be released. Returns
    /// the old segment, unless it is empty and so stays.
    pub fn rotate(&self) -> Result<Option<ClosedSegment>> {
        let mut closed = None;
        let rotate = |segment: &mut Segment| {
            segment.sync()?;
            if segment.end > 0 {
                let after = segment.synced;
                let next = Segment::create(&self.disk, &self.folder, segment.salt, after)?;
                closed = Some(mem::replace(segment, next).close());
                self.change_head(|head| head.segments.push(after + 1))?;
            }
            Ok(())
        };
        self.group_commit(|| false, rotate)?;
        Ok(closed)
    }

    /// Deletes the segments that hold nothing past `position`.
    pub fn release(&self, position: u64) -> Result<()> {
        let mut released = Vec::new();
        self.change_head(|head| {
            let reached = head
                .segments
                .partition_point(|&first| first <= position + 1);
            released.extend(head.segments.drain(..reached.saturating_sub(1)));
        })?;
        let path = |first| crate::head::segment_path(&self.folder, first);
        (released.into_iter()).try_for_each(|first| self.disk.remove(&path(first)))
    }

    /// Writes the synced watermark to the head. Until this call or a later frame records the last
    /// frame as synced, recovery cannot tell damage to it from a torn write.
    pub fn persist_synced(&self) -> Result<()> {
        self.change_head(|_| ())
    }

    /// The position of the last record, synced or not.
    pub fn appended(&self) -> u64 {
        self.queue.lock().appended
    }

    /// The position through which all records are durable.
    pub fn synced(&self) -> u64 {
        self.synced.load(Ordering::Acquire)
    }

    /// Whether a write or a sync has failed. If so, only [`Log::create`] or recovery helps.
    pub fn has_failed(&self) -> bool {
        self.failed.load(Ordering::Acquire)
    }

    /// How many groups of records were synced.
    pub fn syncs(&self) -> u64 {
        self.queue.lock().syncs
    }

    /// Waits until `is_done`, or else until the segment is free. In that case it leads a group: it
    /// writes all queued records and runs `after_write`, without holding the queue's lock.
    fn group_commit(
        &self,
        is_done: impl Fn() -> bool,
        after_write: impl FnOnce(&mut Segment) -> Result<()>,
    ) -> Result<()> {
        if is_done() {
            return Ok(());
        }
        let mut queue = self.queue.lock();
        let mut segment = loop {
            if is_done() {
                return Ok(());
            }
            queue.check()?;
            match queue.segment.take() {
                Some(segment) => break segment,
                None => self.segment_returned.wait(&mut queue),
            }
        };
        let spare = mem::take(&mut queue.spare);
        let mut frame = mem::replace(&mut queue.frame, spare);
        self.should_spill.store(false, Ordering::Relaxed);
        let result = MutexGuard::unlocked(&mut queue, || {
            let result = segment
                .write(&mut frame)
                .and_then(|()| after_write(&mut segment));
            frame.clear();
            result
        });
        debug_assert!(
            self.synced() <= segment.synced && segment.synced <= segment.written,
            "the synced watermark only rises, and never passes the written one"
        );
        debug_assert!(
            result.is_err() || segment.written + u64::from(queue.frame.records) == queue.appended,
            "every appended record is either written or queued"
        );
        queue.syncs += u64::from(self.synced() < segment.synced);
        self.synced.store(segment.synced, Ordering::Release);
        if let Err(error) = &result {
            queue.failure = Some(error.clone());
            self.failed.store(true, Ordering::Release);
        }
        queue.spare = frame;
        queue.segment = Some(segment);
        drop(queue);
        self.segment_returned.notify_all();
        result
    }

    fn change_head(&self, change: impl FnOnce(&mut Head)) -> Result<()> {
        let mut head = self.head.lock();
        // A failed log may have been replaced, and must not overwrite its successor's head.
        self.queue.lock().check()?;
        let mut changed = head.clone();
        change(&mut changed);
        changed.synced = self.synced();
        debug_assert!(
            head.synced <= changed.synced,
            "the head's synced watermark only rises"
        );
        if changed != *head {
            changed.write(&self.disk, &self.folder)?;
            *head = changed;
        }
        Ok(())
    }
}

impl Queue {
    fn check(&self) -> Result<()> {
        self.failure.clone().map_or(Ok(()), Err)
    }
}
