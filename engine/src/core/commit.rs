//! The write path.
//!
//! A writer takes the [`WriterGuard`], appends a record to the log, and drops the guard before it
//! waits for the sync, so that others can join its group commit. Until then its commit is
//! *pending*: ordered, but invisible. Commits become visible in the order of the log, and a durable
//! one only once synced.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::thread::{self, ThreadId};

use parking_lot::MutexGuard;
use quorate_wal::{ClosedSegment, Log};

use super::logged_values::{self, LoggedValues, ValueOffsets};
use super::watchers::Watchers;
use super::{Engine, WatchQueue, folder};
use crate::layers::Memtable;
use crate::rows::{Write, keys};
use crate::store::Effort;
use crate::{Error, ErrorKind, Result, limits};

/// Keeps a record within the log's limit of 4 GiB. Only a batch of hundreds of millions of empty
/// rows reaches this before it reaches the limit on batches.
const MAX_RECORD_BYTES: usize = 3 << 30;

/// When a write reaches the disk.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Durability {
    /// Before the call returns, and before any reader sees it.
    #[default]
    Synced,
    /// With the next synced write or `flush`, when the database closes, or else within about a
    /// fifth of a second. A crash may undo the last such writes, but never a part of a batch, and
    /// never a write without all later ones.
    Buffered,
}

/// The write path's state, behind the writer lock.
pub(super) struct Writer {
    /// `None` if the database is read-only.
    pub log: Option<Arc<Log>>,
    pub active: Arc<Memtable>,
    /// Where in the log the large values of `active` and `pending` are.
    value_offsets: ValueOffsets,
    pending: VecDeque<Pending>,
    pub watchers: Watchers,
    /// The thread whose transaction keeps all other writers out.
    exclusive: Option<ThreadId>,
    /// The position of the last buffered commit, which a background task will sync.
    pub last_buffered: u64,
    /// No entry of the expiry index is due before this time.
    pub next_expiry_ms: u64,
}

struct Pending {
    position: u64,
    /// The commit becomes visible once the log is synced through this position: its own or, if it
    /// is buffered, that of the last durable commit before it.
    sync_through: u64,
    writes: Vec<Write>,
}

/// Holds the writer lock, and with it the right to make the next commit.
pub(crate) struct WriterGuard<'a> {
    pub(super) engine: &'a Engine,
    pub(super) writer: MutexGuard<'a, Writer>,
}

impl Writer {
    pub(super) fn new(log: Option<Arc<Log>>, active: Arc<Memtable>) -> Self {
        Self {
            log,
            active,
            value_offsets: ValueOffsets::default(),
            pending: VecDeque::new(),
            watchers: Watchers::default(),
            exclusive: None,
            last_buffered: 0,
            next_expiry_ms: 0,
        }
    }
}

impl Engine {
    /// Takes the writer lock, and first replaces a failed log or freezes a full memtable. This is
    /// also the write stall: a writer that outruns the checkpoints waits here.
    pub(crate) fn lock_writer(&self) -> Result<WriterGuard<'_>> {
        let mut writer = self.writer.lock();
        while (writer.exclusive).is_some_and(|owner| owner != thread::current().id()) {
            self.exclusive_ended.wait(&mut writer);
        }
        let mut guard = WriterGuard {
            engine: self,
            writer,
        };
        if guard.log()?.has_failed() {
            guard.replace_log()?;
        } else if guard.writer.active.is_full(self.settings.memtable_bytes()) {
            guard.freeze_memtable()?;
            match self.settings.threads {
                true => self.checkpoint_wakeup.wake(),
                false => self.checkpoint(Effort::Routine)?,
            }
        }
        Ok(guard)
    }

    /// Runs `action` while no other thread can start a commit.
    pub(crate) fn exclusively<T>(&self, action: impl FnOnce() -> T) -> Result<T> {
        struct EndExclusive<'a>(&'a Engine, Option<ThreadId>);
        impl Drop for EndExclusive<'_> {
            fn drop(&mut self) {
                self.0.writer.lock().exclusive = self.1;
                self.0.exclusive_ended.notify_all();
            }
        }
        let mut guard = self.lock_writer()?;
        guard.drain_pending()?;
        let _end_exclusive =
            EndExclusive(self, guard.writer.exclusive.replace(thread::current().id()));
        drop(guard);
        Ok(action())
    }

    /// Makes all visible commits durable.
    pub(crate) fn flush(&self) -> Result<()> {
        match self.log() {
            None => Ok(()),
            Some(log) if log.has_failed() => self.lock_writer().map(drop),
            Some(log) => log.sync(log.appended()).map_err(Error::from),
        }
        .map_err(Error::in_doubt)
    }

    pub(crate) fn log(&self) -> Option<Arc<Log>> {
        self.writer.lock().log.clone()
    }

    /// The position of the last visible commit.
    pub(crate) fn position(&self) -> u64 {
        self.applied.load(Ordering::Acquire)
    }

    pub(crate) fn watch(&self, queue: &Arc<WatchQueue>) {
        self.writer.lock().watchers.add(queue);
    }

    /// Applies the pending commits that are synced, and drops the rest if the log has failed.
    fn publish(&self, writer: &mut Writer) {
        let Some(log) = &writer.log else { return };
        // In this order: once the log has failed, its synced position is final.
        let (failed, synced) = (log.has_failed(), log.synced());
        while let Some(commit) = writer
            .pending
            .pop_front_if(|commit| commit.sync_through <= synced)
        {
            self.apply(writer, commit.position, commit.writes);
        }
        if failed {
            writer.pending.clear();
        }
    }

    fn apply(&self, writer: &mut Writer, position: u64, writes: Vec<Write>) {
        debug_assert!(
            self.position() < position,
            "commits become visible in the order of the log"
        );
        for write in &writes {
            if let Write::Key(key, Some(_)) = write
                && let Some((due_ms, _)) = keys::split_expiry_entry(key)
            {
                writer.next_expiry_ms = writer.next_expiry_ms.min(due_ms);
            }
        }
        let notifications = writer.watchers.notifications(&writes, || self.read_view());
        (writer.active).apply(position, writes, |writes| self.cache.update(writes));
        self.applied.store(position, Ordering::Release);
        notifications.deliver();
    }
}

impl WriterGuard<'_> {
    pub(super) fn log(&self) -> Result<&Arc<Log>> {
        self.writer.log.as_ref().ok_or_else(|| {
            let path = self.engine.path.display();
            let message = format!("the database in {path} was opened for reading only");
            Error::new(ErrorKind::ReadOnly, message)
        })
    }

    /// Waits until all earlier commits are visible.
    pub(crate) fn drain_pending(&mut self) -> Result<()> {
        self.drain_pending_if(|_| true)
    }

    /// Waits until every pending commit with a write that `matters` is visible, so that a
    /// read-modify-write sees it.
    pub(crate) fn drain_pending_if(&mut self, matters: impl Fn(&Write) -> bool) -> Result<()> {
        let mut pending = self.writer.pending.iter().rev();
        if let Some(last) = pending.find(|commit| commit.writes.iter().any(&matters)) {
            let synced = self.log()?.sync(last.sync_through);
            self.engine.publish(&mut self.writer);
            synced?;
        }
        Ok(())
    }

    /// Commits `writes` atomically, and returns when they are visible.
    pub(crate) fn commit(mut self, writes: Vec<Write>, durability: Durability) -> Result<()> {
        let (engine, log) = (self.engine, self.log()?.clone());
        if writes.is_empty() {
            // The caller may have found nothing to write because it saw a buffered commit, such as
            // a removal. A durable call must then make that commit durable.
            let seen = engine.position();
            drop(self);
            return match durability {
                Durability::Synced => Ok(log.sync(seen)?),
                Durability::Buffered => Ok(()),
            };
        }
        let (position, sync_through) = self.append(writes, durability)?;
        drop(self);
        let written =
            sync_through.map_or_else(|| log.spill(), |sync_through| log.sync(sync_through));
        if engine.position() < position {
            engine.publish(&mut engine.writer.lock());
        }
        debug_assert!(
            written.is_err() || position <= engine.position(),
            "a commit is visible before it is acknowledged"
        );
        written.map_err(|error| Error::from(error).in_doubt())
    }

    /// Commits `writes` durably, and holds the writer lock throughout.
    pub(crate) fn commit_and_hold(&mut self, writes: Vec<Write>) -> Result<()> {
        self.append(writes, Durability::Synced)?;
        self.drain_pending().map_err(Error::in_doubt)
    }

    /// Returns the commit's position and, if it is pending, how far the log must be synced.
    fn append(&mut self, writes: Vec<Write>, durability: Durability) -> Result<(u64, Option<u64>)> {
        debug_assert!(
            (self.writer.exclusive).is_none_or(|owner| owner == thread::current().id()),
            "no other thread commits during an exclusive transaction"
        );
        let bytes = writes.iter().map(Write::encoded_bytes).sum();
        limits::check("batch, with its framing,", bytes, MAX_RECORD_BYTES)?;
        let mut large = Vec::new();
        let position = self.log()?.append(|record| {
            record.reserve(bytes);
            large = logged_values::encode(&writes, record);
        })?;
        let writer = &mut *self.writer;
        writer.value_offsets.note(position, large);
        let sync_through = match durability {
            Durability::Synced => Some(position),
            Durability::Buffered => {
                writer.last_buffered = position;
                writer.pending.back().map(|earlier| earlier.sync_through)
            }
        };
        if let Some(earlier) = writer.pending.back() {
            debug_assert!(
                earlier.position < position && Some(earlier.sync_through) <= sync_through,
                "pending commits are queued in the order in which they can become visible"
            );
        }
        match sync_through {
            Some(sync_through) => writer.pending.push_back(Pending {
                position,
                sync_through,
                writes,
            }),
            None => self.engine.apply(writer, position, writes),
        }
        Ok((position, sync_through))
    }

    /// Freezes the active memtable for the next checkpoint, and rotates the log. At most one
    /// memtable is frozen, so this first finishes the previous checkpoint.
    pub(super) fn freeze_memtable(&mut self) -> Result<()> {
        self.drain_pending()?;
        self.engine.checkpoint(Effort::Routine)?;
        let closed = self.log()?.rotate()?;
        self.swap_memtables(closed)
    }

    fn swap_memtables(&mut self, closed: Option<ClosedSegment>) -> Result<()> {
        debug_assert!(
            self.writer.pending.is_empty(),
            "a frozen memtable holds every commit of its log segments"
        );
        let log = self.log()?.clone();
        let mut checkpointer = self.engine.checkpointer.lock();
        self.writer.active = self.writer.active.successor(log.appended());
        let value_offsets = std::mem::take(&mut self.writer.value_offsets);
        checkpointer.schedule(
            log,
            closed.map(|segment| LoggedValues {
                segment,
                value_offsets,
            }),
        );
        self.engine.change_layers(|layers| {
            let active = self.writer.active.clone();
            layers.frozen = Some(std::mem::replace(&mut layers.active, active));
        });
        Ok(())
    }

    /// Recovers from a failed write or sync without reading the failed log: checkpoints all visible
    /// commits, under a position past the ones that failed, and starts a new log from there.
    fn replace_log(&mut self) -> Result<()> {
        let engine = self.engine;
        engine.publish(&mut self.writer);
        engine.checkpoint(Effort::Routine)?;
        let position = self.log()?.appended();
        if engine.checkpointer.lock().meta.position < position {
            self.swap_memtables(None)?;
            engine.checkpoint(Effort::Routine)?;
        }
        // The old log's head is written only under this lock.
        let _checkpointer = engine.checkpointer.lock();
        let log = Log::create(&engine.disk, &folder::log(&engine.path), position)?;
        self.writer.log = Some(Arc::new(log));
        Ok(())
    }
}
