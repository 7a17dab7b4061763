//! What a timed phase saw.

use std::time::Duration;

#[derive(Default)]
pub struct Timing {
    pub operations: u64,
    pub elapsed: Duration,
    /// Of all the operations, or of an even sample.
    pub latencies: Vec<Duration>,
}

impl Timing {
    /// Adds the work of a caller that ran at the same time.
    pub fn merge(&mut self, other: Self) {
        self.operations += other.operations;
        self.elapsed = self.elapsed.max(other.elapsed);
        self.latencies.extend(other.latencies);
    }

    pub fn per_second(&self) -> f64 {
        self.operations as f64 / self.elapsed.as_secs_f64()
    }

    /// The time within which this share of the operations ended.
    pub fn latency_ms(&mut self, share: f64) -> f64 {
        self.latencies.sort_unstable();
        let rank = (self.latencies.len() as f64 * share).ceil() as usize;
        let latency = self.latencies.get(rank.saturating_sub(1));
        latency.map_or(f64::NAN, |latency| latency.as_secs_f64() * 1000.0)
    }
}
