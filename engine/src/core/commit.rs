//! The write path.
//!
//! A writer takes its [`Turn`], appends a record, and gives up the turn before it waits for the
//! sync, so that others can join the same sync. Until then its commit is *pending*: ordered, but
//! invisible. Commits become visible in the order of the log, and a durable one only once synced.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::thread::{self, ThreadId};

use parking_lot::MutexGuard;
use quorate_wal::{Closed, Log};

use super::logged::{self, Logged, Places};
use super::watchers::Watchers;
use super::{Engine, Queue, folder};
use crate::layers::Memtable;
use crate::rows::{Write, keys};
use crate::store::Effort;
use crate::{Error, ErrorKind, Result, limits};

/// Only a batch of some hundred million empty rows gets here before its own limit.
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

pub(super) struct Writer {
    /// `None` if the database is read-only.
    pub log: Option<Arc<Log>>,
    pub active: Arc<Memtable>,
    /// Of the large values in `active` and `pending`.
    places: Places,
    pending: VecDeque<Pending>,
    pub watchers: Watchers,
    /// The thread whose transaction keeps all other writers out.
    exclusive: Option<ThreadId>,
    pub last_buffered: u64,
    /// No reminder of an expiry is due before this time.
    pub next_reminder_ms: u64,
}

struct Pending {
    position: u64,
    /// The commit may be shown once the log is synced this far.
    needs: u64,
    writes: Vec<Write>,
}

/// The right to make the next commit.
pub struct Turn<'a> {
    pub(super) engine: &'a Engine,
    pub(super) writer: MutexGuard<'a, Writer>,
}

impl Writer {
    pub fn new(log: Option<Arc<Log>>, active: Arc<Memtable>) -> Self {
        Self {
            log,
            active,
            places: Places::default(),
            pending: VecDeque::new(),
            watchers: Watchers::default(),
            exclusive: None,
            last_buffered: 0,
            next_reminder_ms: 0,
        }
    }
}

impl Engine {
    /// Waits until a commit can be made. A writer that outruns the checkpoints waits here.
    pub fn turn(&self) -> Result<Turn<'_>> {
        let mut writer = self.writer.lock();
        while (writer.exclusive).is_some_and(|owner| owner != thread::current().id()) {
            self.writers_admitted.wait(&mut writer);
        }
        let mut turn = Turn {
            engine: self,
            writer,
        };
        if turn.log()?.has_failed() {
            turn.replace_log()?;
        } else if turn.writer.active.is_full(self.settings.memtable_bytes()) {
            turn.seal()?;
            match self.settings.threads {
                true => self.checkpoint_alarm.ring(),
                false => self.checkpoint(Effort::Routine)?,
            }
        }
        Ok(turn)
    }

    /// Runs `action` while no other thread can start a commit.
    pub fn exclusively<T>(&self, action: impl FnOnce() -> T) -> Result<T> {
        struct Readmit<'a>(&'a Engine, Option<ThreadId>);
        impl Drop for Readmit<'_> {
            fn drop(&mut self) {
                self.0.writer.lock().exclusive = self.1;
                self.0.writers_admitted.notify_all();
            }
        }
        let mut turn = self.turn()?;
        turn.settle()?;
        let _readmit = Readmit(self, turn.writer.exclusive.replace(thread::current().id()));
        drop(turn);
        Ok(action())
    }

    /// Makes all visible commits durable.
    pub fn flush(&self) -> Result<()> {
        match self.log() {
            None => Ok(()),
            Some(log) if log.has_failed() => self.turn().map(drop),
            Some(log) => log.sync(log.appended()).map_err(Error::from),
        }
        .map_err(Error::in_doubt)
    }

    pub fn log(&self) -> Option<Arc<Log>> {
        self.writer.lock().log.clone()
    }

    /// The position of the last visible commit.
    pub fn position(&self) -> u64 {
        self.applied.load(Ordering::Acquire)
    }

    pub fn watch(&self, queue: &Arc<Queue>) {
        self.writer.lock().watchers.add(queue);
    }

    /// Shows the pending commits that are synced, and drops those that never will be.
    fn publish(&self, writer: &mut Writer) {
        let Some(log) = &writer.log else { return };
        // In this order: once the log has failed, its synced position is final.
        let (failed, synced) = (log.has_failed(), log.synced());
        while let Some(commit) = writer.pending.pop_front_if(|commit| commit.needs <= synced) {
            self.apply(writer, commit.position, commit.writes);
        }
        if failed {
            writer.pending.clear();
        }
    }

    fn apply(&self, writer: &mut Writer, position: u64, writes: Vec<Write>) {
        for write in &writes {
            if let Write::Key(key, Some(_)) = write
                && let Some((due_ms, _)) = keys::split_reminder(key)
            {
                writer.next_reminder_ms = writer.next_reminder_ms.min(due_ms);
            }
        }
        let notices = writer.watchers.notices(&writes, || self.moment());
        (writer.active).apply(position, writes, |writes| self.cache.update(writes));
        self.applied.store(position, Ordering::Release);
        notices.deliver();
    }
}

impl Turn<'_> {
    pub(super) fn log(&self) -> Result<&Arc<Log>> {
        self.writer.log.as_ref().ok_or_else(|| {
            let path = self.engine.path.display();
            let message = format!("the database in {path} was opened for reading only");
            Error::new(ErrorKind::ReadOnly, message)
        })
    }

    /// Waits until all earlier commits are visible.
    pub fn settle(&mut self) -> Result<()> {
        self.settle_if(|_| true)
    }

    /// Settles if a pending write `matters`, so that reads can decide what to commit.
    pub fn settle_if(&mut self, matters: impl Fn(&Write) -> bool) -> Result<()> {
        let mut pending = self.writer.pending.iter().rev();
        if let Some(last) = pending.find(|commit| commit.writes.iter().any(&matters)) {
            let synced = self.log()?.sync(last.needs);
            self.engine.publish(&mut self.writer);
            synced?;
        }
        Ok(())
    }

    /// Commits `writes` atomically, and returns when they are visible.
    pub fn commit(mut self, writes: Vec<Write>, durability: Durability) -> Result<()> {
        let (engine, log) = (self.engine, self.log()?.clone());
        if writes.is_empty() {
            // The caller may have nothing to write only because of a buffered commit.
            let seen = engine.position();
            drop(self);
            return match durability {
                Durability::Synced => Ok(log.sync(seen)?),
                Durability::Buffered => Ok(()),
            };
        }
        let (position, needs) = self.append(writes, durability)?;
        drop(self);
        let written = needs.map_or_else(|| log.spill(), |needs| log.sync(needs));
        if engine.position() < position {
            engine.publish(&mut engine.writer.lock());
        }
        written.map_err(|error| Error::from(error).in_doubt())
    }

    /// Commits `writes` durably, without letting another writer in.
    pub fn commit_and_keep(&mut self, writes: Vec<Write>) -> Result<()> {
        self.append(writes, Durability::Synced)?;
        self.settle().map_err(Error::in_doubt)
    }

    /// Returns the commit's position and, if it is pending, how far the log must be synced.
    fn append(&mut self, writes: Vec<Write>, durability: Durability) -> Result<(u64, Option<u64>)> {
        let bytes = writes.iter().map(Write::encoded_bytes).sum();
        limits::check("batch, with its framing,", bytes, MAX_RECORD_BYTES)?;
        let mut large = Vec::new();
        let position = self.log()?.append(|record| {
            record.reserve(bytes);
            large = logged::encode(&writes, record);
        })?;
        let writer = &mut *self.writer;
        writer.places.note(position, large);
        let needs = match durability {
            Durability::Synced => Some(position),
            Durability::Buffered => {
                writer.last_buffered = position;
                writer.pending.back().map(|earlier| earlier.needs)
            }
        };
        match needs {
            Some(needs) => writer.pending.push_back(Pending {
                position,
                needs,
                writes,
            }),
            None => self.engine.apply(writer, position, writes),
        }
        Ok((position, needs))
    }

    /// Seals the active memtable for the next checkpoint, and starts its successor's segment.
    pub(super) fn seal(&mut self) -> Result<()> {
        self.settle()?;
        self.engine.checkpoint(Effort::Routine)?;
        let closed = self.log()?.rotate()?;
        self.swap_memtables(closed)
    }

    fn swap_memtables(&mut self, closed: Option<Closed>) -> Result<()> {
        let log = self.log()?.clone();
        let mut checkpointer = self.engine.checkpointer.lock();
        self.writer.active = self.writer.active.successor(log.appended());
        let places = std::mem::take(&mut self.writer.places);
        checkpointer.expect(log, closed.map(|segment| Logged { segment, places }));
        self.engine.change_layers(|layers| {
            let active = self.writer.active.clone();
            layers.sealed = Some(std::mem::replace(&mut layers.active, active));
        });
        Ok(())
    }

    /// Recovers from a failed write or sync. Nothing in the failed log is relied on: all that is
    /// visible goes into the store, under a position past the commits that failed.
    fn replace_log(&mut self) -> Result<()> {
        let engine = self.engine;
        engine.publish(&mut self.writer);
        engine.checkpoint(Effort::Routine)?;
        let position = self.log()?.appended();
        if engine.checkpointer.lock().ledger.position < position {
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
