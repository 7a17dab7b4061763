//! The two background threads of a writable database, and the order in which it closes.
//!
//! One makes checkpoints and does the timed chores. The other compacts, which can take minutes.

use std::ops::Deref;
use std::sync::Arc;
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex};

use super::Engine;
use crate::store::Effort;
use crate::{Error, Result};

const TICK: Duration = Duration::from_millis(200);
/// With no commit for this long, the database is idle.
const IDLE: Duration = Duration::from_secs(1);
/// Space is won back this often even if commits never pause.
const TIDY_PERIOD: Duration = Duration::from_secs(5);
/// After a failure, such as a full disk, the wait grows from one tick to this.
const MAX_RETRY_WAIT: Duration = Duration::from_secs(30);

/// An engine with its threads. Dropping it closes the database.
pub struct Running {
    engine: Arc<Engine>,
    threads: Vec<JoinHandle<()>>,
}

/// Wakes a worker.
#[derive(Default)]
pub(super) struct Alarm {
    state: Mutex<AlarmState>,
    rung: Condvar,
}

#[derive(Default)]
struct AlarmState {
    rung: bool,
    stopped: bool,
}

impl Running {
    pub fn start(engine: Engine) -> Result<Self> {
        let mut running = Self {
            engine: Arc::new(engine),
            threads: Vec::new(),
        };
        if running.settings.threads && !running.settings.read_only {
            running.spawn(
                "quorate-checkpoint",
                |engine| &engine.checkpoint_alarm,
                keep_up,
            )?;
            running.spawn(
                "quorate-compact",
                |engine| &engine.compaction_alarm,
                compact,
            )?;
        }
        Ok(running)
    }

    /// Starts a thread that repeats `chore`: at once if it found work, or else when rung or
    /// after a tick.
    fn spawn(
        &mut self,
        name: &str,
        alarm: fn(&Engine) -> &Alarm,
        chore: fn(&Engine, &mut Quiet) -> Result<bool>,
    ) -> Result<()> {
        let engine = self.engine.clone();
        let work = move || {
            let (mut quiet, mut wait, mut failing) = (Quiet::new(&engine), TICK, false);
            while alarm(&engine).wait(wait) {
                quiet.observe(&engine);
                let outcome = chore(&engine, &mut quiet);
                wait = match outcome {
                    Ok(true) => Duration::ZERO,
                    Ok(false) => TICK,
                    Err(_) => (wait * 2).clamp(TICK, MAX_RETRY_WAIT),
                };
                if std::mem::replace(&mut failing, outcome.is_err()) || failing {
                    *engine.trouble.lock() = outcome.err();
                }
            }
        };
        let thread = thread::Builder::new().name(name.into()).spawn(work);
        let failed = |error| Error::io("start a thread for", &self.engine.path, error);
        self.threads.push(thread.map_err(failed)?);
        Ok(())
    }
}

impl Deref for Running {
    type Target = Engine;

    #[inline]
    fn deref(&self) -> &Engine {
        &self.engine
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        self.checkpoint_alarm.stop();
        self.compaction_alarm.stop();
        self.store.interrupt(true);
        self.threads
            .drain(..)
            .for_each(|thread| drop(thread.join()));
        self.store.interrupt(false);
        self.close();
    }
}

fn keep_up(engine: &Engine, quiet: &mut Quiet) -> Result<bool> {
    let last_buffered = engine.writer.lock().last_buffered;
    let unsynced = (engine.log()).is_some_and(|log| log.synced() < last_buffered);
    if unsynced && engine.layers().sealed.is_none() {
        engine.flush()?;
    }
    engine.checkpoint(Effort::Routine)?;
    if engine.remove_expired()? {
        return Ok(true);
    }
    if quiet.since.elapsed() >= TICK && !quiet.settled {
        // This recovers from a failed log, too.
        engine.flush()?;
        engine.vouch()?;
    }
    if !quiet.settled && quiet.tidied.elapsed() >= TIDY_PERIOD {
        quiet.tidied = Instant::now();
        return engine.tidy();
    }
    quiet.when_idle(|| engine.tidy())
}

fn compact(engine: &Engine, quiet: &mut Quiet) -> Result<bool> {
    if engine.compact_store(Effort::Routine)? {
        return Ok(true);
    }
    let checkpoints = engine
        .checkpoints
        .load(std::sync::atomic::Ordering::Relaxed);
    if std::mem::replace(&mut quiet.checkpoints, checkpoints) != checkpoints {
        quiet.settled = false;
    }
    quiet.when_idle(|| engine.compact_store(Effort::Idle))
}

/// One worker's view of how long nothing has been committed.
struct Quiet {
    position: u64,
    checkpoints: u64,
    since: Instant,
    tidied: Instant,
    /// The idle work for this spell is done.
    settled: bool,
}

impl Quiet {
    fn new(engine: &Engine) -> Self {
        Self {
            position: engine.position(),
            checkpoints: 0,
            since: Instant::now(),
            tidied: Instant::now(),
            settled: false,
        }
    }

    fn observe(&mut self, engine: &Engine) {
        if self.position != engine.position() {
            (self.position, self.since, self.settled) = (engine.position(), Instant::now(), false);
        }
    }

    fn when_idle(&mut self, work: impl FnOnce() -> Result<bool>) -> Result<bool> {
        if self.settled || self.since.elapsed() < IDLE {
            return Ok(false);
        }
        self.settled = !work()?;
        Ok(!self.settled)
    }
}

impl Alarm {
    pub fn ring(&self) {
        self.state.lock().rung = true;
        self.rung.notify_one();
    }

    fn stop(&self) {
        self.state.lock().stopped = true;
        self.rung.notify_one();
    }

    /// Returns whether to go on.
    fn wait(&self, timeout: Duration) -> bool {
        let mut state = self.state.lock();
        let asleep = |state: &mut AlarmState| !state.rung && !state.stopped;
        self.rung.wait_while_for(&mut state, asleep, timeout);
        state.rung = false;
        !state.stopped
    }
}
