//! The signal on which a background task sleeps between ticks.

use std::time::Duration;

use parking_lot::{Condvar, Mutex};

/// Wakes a background task before its next tick, or stops it.
#[derive(Default)]
pub(super) struct Wakeup {
    state: Mutex<WakeupState>,
    changed: Condvar,
}

#[derive(Default)]
struct WakeupState {
    woken: bool,
    stopped: bool,
}

impl Wakeup {
    pub(super) fn wake(&self) {
        self.state.lock().woken = true;
        self.changed.notify_one();
    }

    pub(super) fn stop(&self) {
        self.state.lock().stopped = true;
        self.changed.notify_one();
    }

    /// Sleeps until woken or for `timeout`, and returns `false` once stopped.
    pub(super) fn wait(&self, timeout: Duration) -> bool {
        let mut state = self.state.lock();
        let asleep = |state: &mut WakeupState| !state.woken && !state.stopped;
        self.changed.wait_while_for(&mut state, asleep, timeout);
        state.woken = false;
        !state.stopped
    }
}
