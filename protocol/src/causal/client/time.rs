//! Picks the time of a session's next write.
//!
//! It is after all that the session has seen, and otherwise follows the nodes' clocks. So a client
//! whose own clock is wrong neither loses its writes to older ones nor makes later ones lose.

use std::time::Duration;

use rand::RngExt;

use super::Handle;
use super::canvass::Canvass;
use crate::catalog::KeyspaceEntry;
use crate::causal::clocks::{CLOSE_ENOUGH, Clocks, Reading, apart};
use crate::causal::quorums::Quorums;
use crate::causal::{Body, Head};
use crate::ids::{NodeId, Time};
use crate::runtime::{Clock, Operation};

/// Steps past the last time are random, so that they do not count the writes either.
const LONGEST_STEP_MICROSECONDS: u64 = 64;
/// A node that keeps naming an odd time causes no more questions than this.
const DOUBT_AT_MOST_EVERY: Duration = Duration::from_secs(1);

#[derive(Default)]
pub struct SessionTime {
    clocks: Clocks,
    /// This machine's clock when the nodes were last asked for theirs.
    checked: Reading,
    in_doubt: bool,
}

impl SessionTime {
    /// Takes the readings of a context quorum.
    pub fn set(&mut self, readings: impl IntoIterator<Item = (NodeId, Time)>, clock: Clock) {
        self.clocks = Clocks::default();
        for (node, time) in readings {
            self.clocks.record(node, time, clock.uptime);
        }
        (self.checked, self.in_doubt) = (reading(clock), false);
    }

    /// Takes one node's word as a hint to ask the others.
    pub fn compare(&mut self, entry: &KeyspaceEntry, time: Time, clock: Clock) {
        self.in_doubt |= apart(time, self.now(entry, clock)) > 2 * CLOSE_ENOUGH
            && clock.uptime >= self.checked.uptime + DOUBT_AT_MOST_EVERY;
    }

    pub fn doubt(&mut self) {
        self.in_doubt = true;
    }

    fn now(&self, entry: &KeyspaceEntry, clock: Clock) -> Time {
        let least = 2 * entry.policy.faulty() + 1;
        self.clocks.time(&entry.nodes, least, reading(clock))
    }

    /// The two clocks part when one is set, or when the machine sleeps.
    fn needs_check(&self, clock: Clock) -> bool {
        self.in_doubt || apart(self.checked.at(clock.uptime), clock.now) > CLOSE_ENOUGH
    }
}

fn reading(Clock { now, uptime }: Clock) -> Reading {
    Reading { time: now, uptime }
}

impl Handle {
    /// Asks the nodes for the time if there is reason to. A write goes ahead even if too few answer.
    pub(super) async fn check_time(&self, caller: &Operation) {
        let state = &self.session.state;
        if !state.lock().time.needs_check(self.link.clock()) {
            return;
        }
        let operation = self.within(caller, caller.time_left() / 2).operation();
        let Ok(entry) = operation.entry() else { return };
        let quorums = Quorums::context(&entry).present();
        let mut canvass = Canvass::<Head>::new(&operation, &entry, quorums.clone(), Body::Head);
        let mut readings = Vec::new();
        while let Some((node, head)) = canvass.next().await {
            readings.push((node, head.time));
            if quorums.are_met(|node| readings.iter().any(|&(heard, _)| heard == node)) {
                return state.lock().time.set(readings, self.link.clock());
            }
        }
        let time = &mut state.lock().time;
        (time.checked, time.in_doubt) = (reading(self.link.clock()), false);
    }

    pub(super) fn next_time(&self, entry: &KeyspaceEntry, after: Time) -> Time {
        let step = (self.link).random(|random| random.random_range(1..=LONGEST_STEP_MICROSECONDS));
        let now = self.session.state.lock().time.now(entry, self.link.clock());
        now.max(after + Duration::from_micros(step))
    }
}
