//! Callers that have just been answered tend to come back. A batch that leaves with the first of
//! them costs the same messages and syncs as one that waits for the rest.

use std::pin::pin;
use std::time::Duration;

use futures_util::future::select;
use tokio::sync::oneshot;

use super::Link;

/// Fewer callers than this are not worth waiting for.
const FEWEST: usize = 8;
const LONGEST_LINGER: Duration = Duration::from_millis(5);

/// Belongs to a queue of calls, and lives under its lock.
#[derive(Default)]
pub struct Crowd {
    /// How many more calls the lingering tasks hope for.
    expected: usize,
    lingering: Vec<oneshot::Sender<()>>,
}

#[must_use]
pub struct Linger(Option<oneshot::Receiver<()>>);

impl Crowd {
    /// Comes before the callers are `answered`, while others are `waiting` in the queue.
    pub fn expect_back(&mut self, answered: usize, waiting: usize) -> Linger {
        if !self.is_awaited() {
            self.expected = 0;
            self.lingering.clear();
        }
        if self.expected + answered + waiting < FEWEST {
            return Linger(None);
        }
        let (sender, receiver) = oneshot::channel();
        self.expected += answered;
        self.lingering.push(sender);
        Linger(Some(receiver))
    }

    pub fn note_call(&mut self) {
        self.expected = self.expected.saturating_sub(1);
        if self.expected == 0 {
            self.lingering.clear();
        }
    }

    /// Whether a task lingers, and will take what is queued.
    pub fn is_awaited(&self) -> bool {
        self.lingering.iter().any(|task| !task.is_closed())
    }
}

impl Linger {
    /// Waits for the callers, for no longer than their batch has taken since it `started`.
    pub async fn wait(self, link: &Link, started: Duration) {
        if let Some(all_came) = self.0 {
            let took = link.clock().uptime.saturating_sub(started);
            select(all_came, pin!(link.sleep(took.min(LONGEST_LINGER)))).await;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn is_over(linger: &mut Linger) -> bool {
        let all_came = linger.0.as_mut();
        all_came.is_none_or(|it| it.try_recv() == Err(oneshot::error::TryRecvError::Closed))
    }

    #[test]
    fn a_few_callers_are_not_waited_for() {
        let mut crowd = Crowd::default();
        assert!(is_over(&mut crowd.expect_back(3, FEWEST - 4)) && !crowd.is_awaited());
        assert!(!is_over(&mut crowd.expect_back(3, FEWEST - 3)));
    }

    #[test]
    fn two_tasks_wait_until_the_callers_of_both_are_back() {
        let mut crowd = Crowd::default();
        let mut lingers = [FEWEST, 2].map(|answered| crowd.expect_back(answered, 0));
        for _ in 0..FEWEST + 2 {
            assert!(crowd.is_awaited() && !lingers.iter_mut().any(is_over));
            crowd.note_call();
        }
        assert!(!crowd.is_awaited() && lingers.iter_mut().all(is_over));
    }

    #[test]
    fn callers_that_never_came_back_are_forgotten() {
        let mut crowd = Crowd::default();
        drop(crowd.expect_back(100, 0));
        assert!(!crowd.is_awaited() && is_over(&mut crowd.expect_back(1, 0)));
    }
}
