//! How long the vote has had work and made no progress, and what this node has tried meanwhile.

use std::time::Duration;

use crate::runtime::Step;
use crate::voting::server::step_ext::StepExt;

/// Work that has not moved for this long may have lost a message.
pub(crate) const RETRY_TIMEOUT: Duration = Duration::from_millis(120);
/// Timeouts double with each fruitless try, but only so many times.
const MAX_DOUBLINGS: u32 = 2;

#[derive(Default)]
pub(crate) struct Stall {
    progress_at: Duration,
    /// Since when there has been work and no progress.
    waiting_since: Option<Duration>,
    /// How often this node has resent its messages, and started a ballot, since the last progress.
    retries: u32,
    takeovers: u32,
    retried_at: Duration,
}

impl Stall {
    pub(super) fn new(step: &Step) -> Self {
        Self {
            progress_at: step.clock.uptime,
            ..Self::default()
        }
    }

    pub(super) fn note_progress(&mut self, step: &Step) {
        self.progress_at = step.clock.uptime;
        (self.waiting_since, self.retries, self.takeovers) = (None, 0, 0);
    }

    pub(crate) fn note_work(&mut self, step: &Step, has_work: bool) {
        let since = self.waiting_since.unwrap_or(step.clock.uptime);
        self.waiting_since = has_work.then_some(since);
    }

    /// The uptime at the last commit, or at the start.
    pub(crate) fn progress_at(&self) -> Duration {
        self.progress_at
    }

    /// How long there has been work and no progress.
    pub(crate) fn waited(&self, step: &Step) -> Duration {
        self.waiting_since
            .map_or(Duration::ZERO, |since| step.age(since))
    }

    pub(crate) fn is_stuck(&self, step: &Step) -> bool {
        self.waited(step) >= RETRY_TIMEOUT
    }

    /// Whether it is time to resend. If so, this counts the retry. `oldest_entry` is when the
    /// outbox's oldest entry came, and `allowance` extends the timeout for large work.
    pub(crate) fn start_retry(
        &mut self,
        step: &Step,
        oldest_entry: Option<Duration>,
        allowance: Duration,
    ) -> bool {
        let timeout = backed_off(RETRY_TIMEOUT, self.retries) + allowance;
        let entry_waited = oldest_entry.map_or(Duration::ZERO, |arrived| step.age(arrived));
        let waited = self.waited(step).max(entry_waited);
        let is_due = waited.min(step.age(self.retried_at)) >= timeout;
        if is_due {
            self.retried_at = step.clock.uptime;
            self.retries += 1;
        }
        is_due
    }

    /// `timeout`, lengthened for each takeover that brought no progress.
    pub(crate) fn takeover_timeout(&self, timeout: Duration) -> Duration {
        backed_off(timeout, self.takeovers)
    }

    pub(crate) fn note_takeover(&mut self) {
        self.takeovers += 1;
    }
}

fn backed_off(timeout: Duration, tries: u32) -> Duration {
    timeout * (1 << tries.min(MAX_DOUBLINGS))
}
