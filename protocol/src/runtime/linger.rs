//! Lingering: a worker waits a moment before it takes its next batch.
//!
//! Callers that have just been answered tend to come back. A batch that leaves with the first of
//! them costs the same messages and syncs as one that waits for the rest.

use std::pin::pin;
use std::time::Duration;

use futures_channel::oneshot;
use futures_util::future::select;

use super::Link;

/// Fewer callers than this are not worth waiting for.
const MIN_CALLERS: usize = 8;
const MAX_LINGER: Duration = Duration::from_millis(5);

/// The callers that a queue expects back. It lives under the queue's lock.
#[derive(Default)]
pub(crate) struct ReturningCallers {
    /// How many more calls the lingering tasks hope for.
    expected: usize,
    lingering: Vec<oneshot::Sender<()>>,
}

#[must_use]
pub(crate) struct Linger(Option<oneshot::Receiver<()>>);

impl ReturningCallers {
    /// Call this just before so many callers are `answered`, with so many `waiting` in the queue.
    pub(crate) fn expect_back(&mut self, answered: usize, waiting: usize) -> Linger {
        if !self.are_awaited() {
            self.expected = 0;
            self.lingering.clear();
        }
        if self.expected + answered + waiting < MIN_CALLERS {
            return Linger(None);
        }
        let (sender, receiver) = oneshot::channel();
        self.expected += answered;
        self.lingering.push(sender);
        Linger(Some(receiver))
    }

    pub(crate) fn note_call(&mut self) {
        self.expected = self.expected.saturating_sub(1);
        if self.expected == 0 {
            self.lingering.clear();
        }
    }

    /// Whether a task lingers, and will take what is queued.
    pub(crate) fn are_awaited(&self) -> bool {
        self.lingering.iter().any(|task| !task.is_canceled())
    }
}

impl Linger {
    /// Waits for the callers, for no longer than their batch has taken since it `started`.
    pub(crate) async fn wait(self, link: &Link, started: Duration) {
        if let Some(all_came) = self.0 {
            let took = link.clock().uptime.saturating_sub(started);
            select(all_came, pin!(link.sleep(took.min(MAX_LINGER)))).await;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn is_over(linger: &mut Linger) -> bool {
        let all_came = linger.0.as_mut();
        all_came.is_none_or(|it| it.try_recv() == Err(oneshot::Canceled))
    }

    #[test]
    fn a_few_callers_are_not_waited_for() {
        let mut returning = ReturningCallers::default();
        assert!(
            is_over(&mut returning.expect_back(3, MIN_CALLERS - 4)) && !returning.are_awaited()
        );
        assert!(!is_over(&mut returning.expect_back(3, MIN_CALLERS - 3)));
    }

    #[test]
    fn two_tasks_wait_until_the_callers_of_both_are_back() {
        let mut returning = ReturningCallers::default();
        let mut lingers = [MIN_CALLERS, 2].map(|answered| returning.expect_back(answered, 0));
        for _ in 0..MIN_CALLERS + 2 {
            assert!(returning.are_awaited() && !lingers.iter_mut().any(is_over));
            returning.note_call();
        }
        assert!(!returning.are_awaited() && lingers.iter_mut().all(is_over));
    }

    #[test]
    fn callers_that_never_came_back_are_forgotten() {
        let mut returning = ReturningCallers::default();
        drop(returning.expect_back(100, 0));
        assert!(!returning.are_awaited() && is_over(&mut returning.expect_back(1, 0)));
    }
}
