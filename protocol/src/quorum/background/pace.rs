//! When a background task works: often while it makes progress, and seldom otherwise.

use std::time::Duration;

use crate::runtime::Link;

const HURRIED_PAUSE: Duration = Duration::from_millis(1);
const BUSY_PAUSE: Duration = Duration::from_millis(250);
const IDLE_PAUSE: Duration = Duration::from_secs(1);
/// A node with nothing to do asks its peers this often whether it has missed something.
const IDLE_POLL: Duration = Duration::from_secs(4);
/// A task stays busy for this long after its last progress, since its peers may be a step behind.
const BUSY_PERIOD: Duration = Duration::from_millis(1500);
/// The longest that one kind of work keeps the others waiting, besides its last step.
const TIME_SLICE: Duration = Duration::from_secs(1);

pub(super) struct Pace {
    link: Link,
    next_poll: Duration,
    busy_until: Duration,
    is_hurried: bool,
}

impl Pace {
    pub(super) fn new(link: &Link) -> Self {
        Self {
            link: link.clone(),
            next_poll: Duration::ZERO,
            busy_until: Duration::ZERO,
            is_hurried: false,
        }
    }

    /// Notes progress, which starts a busy period.
    pub(super) fn stay_busy(&mut self) {
        self.busy_until = self.uptime() + BUSY_PERIOD;
    }

    /// Notes that a long job was cut short, so that the next cycle follows at once.
    pub(super) fn hurry(&mut self) {
        self.is_hurried = true;
    }

    /// The uptime at which a job that starts now must give way to the others.
    pub(super) fn slice_end(&self) -> Duration {
        self.uptime() + TIME_SLICE
    }

    /// Peers are polled in every cycle of a busy period, and seldom otherwise.
    pub(super) fn is_poll_due(&self) -> bool {
        !(self.busy_until..self.next_poll).contains(&self.uptime())
    }

    pub(super) fn note_poll(&mut self) {
        self.next_poll = self.uptime() + IDLE_POLL;
    }

    /// Waits until the next cycle is due.
    pub(super) async fn pause(&mut self) {
        let pause = match std::mem::take(&mut self.is_hurried) {
            true => HURRIED_PAUSE,
            false if self.uptime() < self.busy_until => BUSY_PAUSE,
            false => IDLE_PAUSE,
        };
        self.link.sleep(pause).await;
    }

    fn uptime(&self) -> Duration {
        self.link.clock().uptime
    }
}
