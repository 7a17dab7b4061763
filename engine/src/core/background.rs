//! The two background tasks of a writable database, and the order in which it closes.
//!
//! Each has a thread. One checkpoints, syncs buffered commits, removes expired keys and reclaims
//! space. The other compacts the store, which can take minutes.

use std::ops::Deref;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use super::Engine;
use super::wakeup::Wakeup;
use crate::store::Effort;
use crate::{Error, Result};

const TICK: Duration = Duration::from_millis(200);
/// With no commit for this long, the database is idle.
const IDLE_AFTER: Duration = Duration::from_secs(1);
/// Space is reclaimed this often even if commits never pause.
const RECLAIM_PERIOD: Duration = Duration::from_secs(5);
/// After a failure, such as a full disk, a task backs off exponentially from one tick to this.
const MAX_RETRY_WAIT: Duration = Duration::from_secs(30);

/// An engine with its threads. Dropping it closes the database.
pub(crate) struct RunningEngine {
    engine: Arc<Engine>,
    threads: Vec<JoinHandle<()>>,
}

impl RunningEngine {
    pub(crate) fn start(engine: Engine) -> Result<Self> {
        let mut running = Self {
            engine: Arc::new(engine),
            threads: Vec::new(),
        };
        if running.settings.threads && !running.settings.read_only {
            running.spawn(
                "quorate-checkpoint",
                |engine| &engine.checkpoint_wakeup,
                checkpoint_tick,
            )?;
            running.spawn(
                "quorate-compact",
                |engine| &engine.compaction_wakeup,
                compaction_tick,
            )?;
        }
        Ok(running)
    }

    /// Starts a thread that calls `tick` repeatedly: at once if it found work, or else when woken
    /// or after [`TICK`].
    fn spawn(
        &mut self,
        name: &str,
        wakeup: fn(&Engine) -> &Wakeup,
        tick: fn(&Engine, &mut IdleTracker) -> Result<bool>,
    ) -> Result<()> {
        let engine = self.engine.clone();
        let work = move || {
            let (mut idle, mut wait, mut failing) = (IdleTracker::new(&engine), TICK, false);
            while wakeup(&engine).wait(wait) {
                idle.observe(&engine);
                let outcome = tick(&engine, &mut idle);
                wait = match outcome {
                    Ok(true) => Duration::ZERO,
                    Ok(false) => TICK,
                    Err(_) => (wait * 2).clamp(TICK, MAX_RETRY_WAIT),
                };
                if std::mem::replace(&mut failing, outcome.is_err()) || failing {
                    *engine.background_error.lock() = outcome.err();
                }
            }
        };
        let thread = thread::Builder::new().name(name.into()).spawn(work);
        let failed = |error| Error::io("start a thread for", &self.engine.path, error);
        self.threads.push(thread.map_err(failed)?);
        Ok(())
    }
}

impl Deref for RunningEngine {
    type Target = Engine;

    #[inline]
    fn deref(&self) -> &Engine {
        &self.engine
    }
}

impl Drop for RunningEngine {
    fn drop(&mut self) {
        self.checkpoint_wakeup.stop();
        self.compaction_wakeup.stop();
        self.store.interrupt(true);
        self.threads
            .drain(..)
            .for_each(|thread| drop(thread.join()));
        self.store.interrupt(false);
        self.close();
    }
}

/// One step of the checkpoint task. Returns whether more work may be waiting.
fn checkpoint_tick(engine: &Engine, idle: &mut IdleTracker) -> Result<bool> {
    let last_buffered = engine.writer.lock().last_buffered;
    let unsynced = (engine.log()).is_some_and(|log| log.synced() < last_buffered);
    if unsynced && engine.layers().frozen.is_none() {
        engine.flush()?;
    }
    engine.checkpoint(Effort::Routine)?;
    if engine.remove_expired()? {
        return Ok(true);
    }
    if idle.since.elapsed() >= TICK && !idle.work_done {
        // This recovers from a failed log, too.
        engine.flush()?;
        engine.persist_synced()?;
    }
    if !idle.work_done && idle.last_reclaim.elapsed() >= RECLAIM_PERIOD {
        idle.last_reclaim = Instant::now();
        return engine.reclaim_space();
    }
    idle.when_idle(|| engine.reclaim_space())
}

/// One step of the compaction task. Returns whether more work may be waiting.
fn compaction_tick(engine: &Engine, idle: &mut IdleTracker) -> Result<bool> {
    if engine.compact_store(Effort::Routine)? {
        return Ok(true);
    }
    let checkpoints = engine.checkpoints.load(Ordering::Relaxed);
    if std::mem::replace(&mut idle.checkpoints, checkpoints) != checkpoints {
        idle.work_done = false;
    }
    idle.when_idle(|| engine.compact_store(Effort::Idle))
}

/// Tracks, for one background task, how long nothing has been committed.
struct IdleTracker {
    position: u64,
    checkpoints: u64,
    since: Instant,
    last_reclaim: Instant,
    /// The work for this idle period is done. The next commit resets it.
    work_done: bool,
}

impl IdleTracker {
    fn new(engine: &Engine) -> Self {
        Self {
            position: engine.position(),
            checkpoints: 0,
            since: Instant::now(),
            last_reclaim: Instant::now(),
            work_done: false,
        }
    }

    fn observe(&mut self, engine: &Engine) {
        if self.position != engine.position() {
            (self.position, self.since, self.work_done) =
                (engine.position(), Instant::now(), false);
        }
    }

    fn when_idle(&mut self, work: impl FnOnce() -> Result<bool>) -> Result<bool> {
        if self.work_done || self.since.elapsed() < IDLE_AFTER {
            return Ok(false);
        }
        self.work_done = !work()?;
        Ok(!self.work_done)
    }
}
