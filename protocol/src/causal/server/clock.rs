//! A replica's own time, and its estimate of the cluster's.

use std::time::Duration;

use crate::catalog::KeyspaceEntry;
use crate::causal::clocks::{Clocks, MAX_AHEAD, Reading};
use crate::ids::{NodeId, Time};
use crate::runtime::Step;

/// The peers' clocks, and a floor under the node's own that follows its stored writes.
pub(super) struct ReplicaClock {
    clocks: Clocks,
    floor: Reading,
}

impl ReplicaClock {
    pub(super) fn new(floor: Time, uptime: Duration) -> Self {
        let floor = Reading {
            time: floor,
            uptime,
        };
        let clocks = Clocks::default();
        Self { clocks, floor }
    }

    pub(super) fn note_peer(&mut self, peer: NodeId, time: Time, uptime: Duration) {
        self.clocks.record(peer, time, uptime);
    }

    pub(super) fn own_time(&self, step: &Step) -> Time {
        step.clock.now.max(self.floor.at(step.clock.uptime))
    }

    pub(super) fn cluster_time(&mut self, step: &Step, entry: &KeyspaceEntry) -> Time {
        let (time, uptime) = (self.own_time(step), step.clock.uptime);
        self.clocks.record(step.id, time, uptime);
        let min_known = entry.policy.context_quorum();
        (self.clocks).time(&entry.nodes, min_known, Reading { time, uptime })
    }

    /// Raises the floor for a batch that was stamped at `stamped`, and returns the new floor.
    pub(super) fn raise_floor(
        &mut self,
        step: &Step,
        entry: &KeyspaceEntry,
        stamped: Time,
    ) -> Time {
        // A stamp that is only a little ahead must not move the clock, or a writer could push the
        // clock on in small steps.
        let reached = (stamped.min(self.cluster_time(step, entry))).max(stamped - MAX_AHEAD);
        let uptime = step.clock.uptime;
        let time = reached.max(self.floor.at(uptime));
        self.floor = Reading { time, uptime };
        time
    }
}
