//! The time by the median of several nodes' clocks, which a minority can neither stop nor hasten.
//!
//! It decides which of two unrelated writes wins, and how far ahead a stamp may be. The order that
//! a session is promised does not rest on it.

use std::collections::BTreeMap;
use std::time::Duration;

use crate::ids::{NodeId, Time};

/// How far ahead of the cluster's time a write may be stamped. A node holds back any other.
pub(super) const MAX_AHEAD: Duration = Duration::from_secs(1);
/// A local clock this close to the median is preferred to it, since others' readings arrive late.
pub(super) const CLOSE_ENOUGH: Duration = Duration::from_millis(250);

/// A clock that was read once, and has run on since by the local uptime.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Reading {
    pub(super) time: Time,
    pub(super) uptime: Duration,
}

impl Reading {
    pub(super) fn at(self, uptime: Duration) -> Time {
        self.time + uptime.saturating_sub(self.uptime)
    }
}

/// The last reading of each node's clock.
#[derive(Clone, Debug, Default)]
pub(super) struct Clocks(BTreeMap<NodeId, Reading>);

impl Clocks {
    pub(super) fn record(&mut self, node: NodeId, time: Time, uptime: Duration) {
        self.0.insert(node, Reading { time, uptime });
    }

    /// The median of the clocks of `nodes`. It is `own` instead if that is close to the median, or
    /// if fewer than `min_known` clocks have been read.
    pub(super) fn time(&self, nodes: &[NodeId], min_known: usize, own: Reading) -> Time {
        let readings = nodes.iter().filter_map(|node| self.0.get(node));
        let mut times: Vec<Time> = readings.map(|reading| reading.at(own.uptime)).collect();
        times.sort_unstable();
        match times.get(times.len() / 2) {
            Some(&median) if times.len() >= min_known && apart(median, own.time) > CLOSE_ENOUGH => {
                median
            }
            _ => own.time,
        }
    }
}

pub(super) fn apart(one: Time, other: Time) -> Duration {
    one.since(other).max(other.since(one))
}
