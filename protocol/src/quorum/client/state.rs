//! What a caller remembers of one keyspace between calls.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;

use crate::ids::KeyspaceId;
use crate::quorum::signing::SignatureCache;
use crate::runtime::Link;

/// A writer that has not heard the nodes for this long first asks for their clocks. An intent far
/// below them could not be withdrawn, and its writer would be left in doubt.
const CLOCK_STAYS_FRESH: Duration = Duration::from_secs(1);
/// The least time between two runs of the [`ResolverTask`].
const RESOLVER_PAUSE: Duration = Duration::from_secs(1);

/// The default suits a node, which has no [`ResolverTask`] to start.
#[derive(Default)]
pub(crate) struct CallerState {
    pub(super) signatures: SignatureCache,
    pub(super) clock: LogicalClock,
    pub(super) resolver: ResolverTask,
}

impl CallerState {
    pub(super) fn for_client(spawn: SpawnResolver) -> Self {
        let resolver = ResolverTask {
            spawn: Some(spawn),
            run: Mutex::default(),
        };
        Self {
            resolver,
            ..Self::default()
        }
    }
}

/// The source of this caller's versions. It only rises.
#[derive(Default)]
pub(super) struct LogicalClock {
    /// The highest time in any version seen or made here.
    time: Mutex<u64>,
    /// The uptime at which a write quorum was last heard.
    heard_at: Mutex<Option<Duration>>,
}

impl LogicalClock {
    pub(super) fn time(&self) -> u64 {
        *self.time.lock()
    }

    pub(super) fn observe(&self, seen: u64) {
        let mut time = self.time.lock();
        *time = seen.max(*time);
    }

    /// A new time, more than `lead` above both the clock and `seen`.
    pub(super) fn tick(&self, seen: u64, lead: u64) -> u64 {
        let mut time = self.time.lock();
        *time = seen.max(*time).saturating_add(1 + lead);
        *time
    }

    pub(super) fn is_fresh(&self, uptime: Duration) -> bool {
        (self.heard_at.lock()).is_some_and(|at| uptime < at + CLOCK_STAYS_FRESH)
    }

    pub(super) fn heard_write_quorum(&self, uptime: Duration) {
        *self.heard_at.lock() = Some(uptime);
    }
}

/// Spawns the task. It is passed in because the task uses the reads and writes that start it.
pub(super) type SpawnResolver = fn(&Link, KeyspaceId, Arc<CallerState>);

/// The background task that resolves other clients' abandoned intents. At most one runs.
#[derive(Default)]
pub(super) struct ResolverTask {
    spawn: Option<SpawnResolver>,
    run: Mutex<Run>,
}

#[derive(Default)]
struct Run {
    is_running: bool,
    not_before: Duration,
}

impl ResolverTask {
    /// If a run is due, counts it as started, and returns what the caller must start it with.
    pub(super) fn claim(&self, uptime: Duration) -> Option<SpawnResolver> {
        let mut run = self.run.lock();
        let is_due = !run.is_running && uptime >= run.not_before;
        let spawn = self.spawn.filter(|_| is_due)?;
        run.is_running = true;
        Some(spawn)
    }

    pub(super) fn finish(&self, uptime: Duration) {
        *self.run.lock() = Run {
            is_running: false,
            not_before: uptime + RESOLVER_PAUSE,
        };
    }

    pub(super) fn is_running(&self) -> bool {
        self.run.lock().is_running
    }
}
