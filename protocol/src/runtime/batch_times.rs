//! How long a queue's batches take, which tells the batcher when a call is too late to send.
//!
//! The estimate errs low, since one that is too high fails calls that would have succeeded. A
//! single fast batch lowers it, and the batcher forgets it whenever the queue falls idle.

use std::time::Duration;

/// One more than a queue has in flight when it is backed up, so that one stall cannot slow them all.
const SAMPLES: usize = 3;

/// The recent batches of one queue. It lives under the queue's lock.
#[derive(Default)]
pub(super) struct BatchTimes {
    /// How long the last successful batches took, oldest first. Zero where there has been none.
    successes: [Duration; SAMPLES],
    /// The longest that a batch ran before it timed out, since the last success.
    timed_out_after: Duration,
}

impl BatchTimes {
    pub(super) fn note_success(&mut self, took: Duration) {
        self.successes.rotate_left(1);
        self.successes[SAMPLES - 1] = took;
        self.timed_out_after = Duration::ZERO;
    }

    pub(super) fn note_timeout(&mut self, took: Duration) {
        self.timed_out_after = self.timed_out_after.max(took);
    }

    /// The time that a call with `timeout` should have left when its batch starts.
    pub(super) fn needed(&self, timeout: Duration) -> Duration {
        let fastest = self.successes.into_iter().min().unwrap_or_default();
        // Nodes that have slowed down give no success to learn from until a batch has more time.
        // An outage looks the same, so timeouts never cost a call more than half of its own.
        let after_timeouts = (self.timed_out_after * 2).min(timeout / 2);
        (fastest + fastest / 4).max(after_timeouts)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const MS: Duration = Duration::from_millis(1);
    const TIMEOUT: Duration = Duration::from_secs(1);

    #[test]
    fn only_a_run_of_slow_batches_raises_the_estimate() {
        let mut times = BatchTimes::default();
        for _ in 0..SAMPLES {
            assert_eq!(times.needed(TIMEOUT), Duration::ZERO);
            times.note_success(400 * MS);
        }
        assert_eq!(times.needed(TIMEOUT), 500 * MS);
        times.note_success(4 * MS);
        assert_eq!(times.needed(TIMEOUT), 5 * MS);
    }

    #[test]
    fn timeouts_count_up_to_half_a_timeout_and_until_the_next_success() {
        let mut times = BatchTimes::default();
        times.note_timeout(100 * MS);
        assert_eq!(times.needed(TIMEOUT), 200 * MS);
        times.note_timeout(TIMEOUT);
        assert_eq!(times.needed(TIMEOUT), 500 * MS);
        times.note_success(TIMEOUT);
        assert_eq!(times.needed(TIMEOUT), Duration::ZERO);
    }
}
