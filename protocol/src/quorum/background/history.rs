//! Lets a watermark follow a rising version at a delay.

use std::collections::VecDeque;
use std::time::Duration;

use crate::quorum::version::Version;

/// The values that a version took as it rose, each with the uptime at which it did.
#[derive(Default)]
pub(super) struct History(VecDeque<(Duration, Version)>);

impl History {
    /// Also forgets what no question about the last `kept_for` needs.
    pub(super) fn record(&mut self, now: Duration, version: Version, kept_for: Duration) {
        if self.0.back().is_none_or(|&(_, last)| last < version) {
            self.0.push_back((now, version));
        }
        while self.0.get(1).is_some_and(|&(at, _)| at + kept_for <= now) {
            self.0.pop_front();
        }
    }

    /// The value that it had `age` before `now`.
    pub(super) fn ago(&self, now: Duration, age: Duration) -> Version {
        let old_enough = self.0.iter().rfind(|&&(at, _)| at + age <= now);
        old_enough.map_or(Version::ZERO, |&(_, version)| version)
    }
}
