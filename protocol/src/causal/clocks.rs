//! The time by the median of several nodes' clocks, which a minority can neither stop nor hasten.
//!
//! It decides which of two unrelated writes wins, and how far ahead a stamp may be. The order that
//! a session is promised does not rest on it.

use std::collections::BTreeMap;
use std::time::Duration;

use crate::ids::{NodeId, Time};

/// How far ahead of the cluster's time a write may be stamped. A node holds back any other.
pub const MAX_AHEAD: Duration = Duration::from_secs(1);
/// A clock this close to the median is better than it, since the others' readings arrive late.
pub const CLOSE_ENOUGH: Duration = Duration::from_millis(250);

/// A clock that was read once, and has run on since by the local uptime.
#[derive(Clone, Copy, Debug, Default)]
pub struct Reading {
    pub time: Time,
    pub uptime: Duration,
}

impl Reading {
    pub fn at(self, uptime: Duration) -> Time {
        self.time + uptime.saturating_sub(self.uptime)
    }
}

#[derive(Clone, Debug, Default)]
pub struct Clocks(BTreeMap<NodeId, Reading>);

impl Clocks {
    pub fn record(&mut self, node: NodeId, time: Time, uptime: Duration) {
        self.0.insert(node, Reading { time, uptime });
    }

    /// The median of the clocks of `nodes`, or `own` if that is close or fewer than `least` are known.
    pub fn time(&self, nodes: &[NodeId], least: usize, own: Reading) -> Time {
        let readings = nodes.iter().filter_map(|node| self.0.get(node));
        let mut times: Vec<Time> = readings.map(|reading| reading.at(own.uptime)).collect();
        times.sort_unstable();
        match times.get(times.len() / 2) {
            Some(&median) if times.len() >= least && apart(median, own.time) > CLOSE_ENOUGH => {
                median
            }
            _ => own.time,
        }
    }
}

pub fn apart(one: Time, other: Time) -> Duration {
    one.since(other).max(other.since(one))
}
