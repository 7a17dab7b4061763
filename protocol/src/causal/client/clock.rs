//! Picks the time of a session's next write.
//!
//! It is after all that the session has seen, and otherwise follows the nodes' clocks. So a client
//! whose own clock is wrong neither loses its writes to older ones nor makes later ones lose.

use std::time::Duration;

use parking_lot::Mutex;
use rand::RngExt;

use super::deadline::link_within;
use super::hedge::HedgedFanout;
use crate::catalog::KeyspaceEntry;
use crate::causal::clocks::{CLOSE_ENOUGH, Clocks, Reading, apart};
use crate::causal::message::GetHead;
use crate::causal::quorums::Quorum;
use crate::ids::{KeyspaceId, NodeId, Time};
use crate::runtime::{Clock, Link, Operation};

/// A step past the last time seen is random, so that stamps do not reveal a count of writes.
const MAX_STEP_MICROSECONDS: u64 = 64;
/// A node that keeps naming an odd time causes no more checks than this.
const MIN_CHECK_INTERVAL: Duration = Duration::from_secs(1);

/// A session's estimate of the cluster's time.
#[derive(Default)]
pub(super) struct SessionClock(Mutex<Estimate>);

#[derive(Default)]
struct Estimate {
    clocks: Clocks,
    /// This machine's clock when the nodes were last asked for theirs.
    checked: Reading,
    is_suspect: bool,
}

impl SessionClock {
    /// Takes the readings of a context quorum.
    pub(super) fn set(&self, readings: impl IntoIterator<Item = (NodeId, Time)>, clock: Clock) {
        let mut estimate = self.0.lock();
        estimate.clocks = Clocks::default();
        for (node, time) in readings {
            estimate.clocks.record(node, time, clock.uptime);
        }
        estimate.note_checked(clock);
    }

    /// Takes one node's time, which may be a lie, only as a hint to ask the others.
    pub(super) fn compare(&self, entry: &KeyspaceEntry, time: Time, clock: Clock) {
        let estimate = &mut *self.0.lock();
        estimate.is_suspect |= apart(time, estimate.now(entry, clock)) > 2 * CLOSE_ENOUGH
            && clock.uptime >= estimate.checked.uptime + MIN_CHECK_INTERVAL;
    }

    /// Makes the next write ask the nodes for the time.
    pub(super) fn suspect(&self) {
        self.0.lock().is_suspect = true;
    }

    /// Asks the nodes for the time if there is reason to. A write goes ahead even if too few answer.
    pub(super) async fn check(&self, write: &Operation, keyspace: KeyspaceId) {
        let link = write.link();
        if !self.0.lock().needs_check(link.clock()) {
            return;
        }
        let operation = link_within(write, write.time_left() / 2).operation(keyspace);
        let Ok(entry) = operation.entry() else { return };
        let quorum = Quorum::context(&entry).present_only();
        let mut fanout = HedgedFanout::new(&operation, &entry, quorum, GetHead);
        let mut readings = Vec::new();
        while let Some((node, head)) = fanout.next().await {
            readings.push((node, head.time));
            if quorum.reached(|node| readings.iter().any(|&(heard, _)| heard == node)) {
                return self.set(readings, link.clock());
            }
        }
        self.0.lock().note_checked(link.clock());
    }

    /// The time for a batch that must come after `after`.
    pub(super) fn next_time(&self, link: &Link, entry: &KeyspaceEntry, after: Time) -> Time {
        let step = link.random(|random| random.random_range(1..=MAX_STEP_MICROSECONDS));
        let now = self.0.lock().now(entry, link.clock());
        now.max(after + Duration::from_micros(step))
    }
}

impl Estimate {
    fn now(&self, entry: &KeyspaceEntry, clock: Clock) -> Time {
        let min_known = 2 * entry.policy.faulty() + 1;
        self.clocks.time(&entry.nodes, min_known, reading(clock))
    }

    /// The wall clock and the uptime drift apart when the clock is set, or the machine sleeps.
    fn needs_check(&self, clock: Clock) -> bool {
        self.is_suspect || apart(self.checked.at(clock.uptime), clock.now) > CLOSE_ENOUGH
    }

    fn note_checked(&mut self, clock: Clock) {
        (self.checked, self.is_suspect) = (reading(clock), false);
    }
}

fn reading(Clock { now, uptime }: Clock) -> Reading {
    Reading { time: now, uptime }
}
