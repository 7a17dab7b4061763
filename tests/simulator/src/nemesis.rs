//! Random faults, for as long as a test wants them.

use std::time::Duration;

use quorate_protocol::ids::NodeId;
use rand::RngExt;
use rand::seq::{IndexedRandom, SliceRandom};

use crate::timeline::Event;
use crate::{Cluster, Conditions};

const HOUR: Duration = Duration::from_secs(3600);
/// A run draws each of its rates of loss, duplication and lateness from these.
const RATES: [f64; 4] = [0.0, 0.005, 0.02, 0.08];

/// Which faults may strike. Loss, delay and duplication always may.
#[derive(Clone, Debug)]
pub struct Nemesis {
    /// The longest time between two faults or repairs.
    pub pause: Duration,
    /// No node crashes while this many are down.
    pub max_down: usize,
    /// Partitions, one-way cuts and isolated nodes.
    pub partitions: bool,
    /// Wall clocks that jump by up to an hour, or stop.
    pub clocks: bool,
    /// Nodes that it neither crashes nor restarts.
    pub spared: Vec<NodeId>,
}

impl Default for Nemesis {
    fn default() -> Self {
        Self {
            pause: Duration::from_millis(200),
            max_down: usize::MAX,
            partitions: true,
            clocks: true,
            spared: Vec::new(),
        }
    }
}

impl Cluster {
    /// Lets faults strike until [`calm`](Self::calm). How bad the network is varies by seed.
    pub fn unleash(&mut self, nemesis: Nemesis) {
        let mut rate = || *RATES.choose(&mut self.random).expect("there are rates");
        let conditions = Conditions {
            loss_rate: rate(),
            duplicate_rate: rate(),
            late_rate: rate(),
            latency: Duration::from_millis(self.random.random_range(1..20)),
            sync: Duration::from_millis(self.random.random_range(0..10)),
            lateness: Duration::from_millis(self.random.random_range(50..1500)),
        };
        self.set_conditions(conditions);
        let first = self.up_to(nemesis.pause);
        if self.nemesis.replace(nemesis).is_none() {
            self.timeline.schedule(first, Event::Strike);
        }
    }

    /// Ends all faults: heals the network, resets the clocks, and starts the nodes that are down.
    pub fn calm(&mut self) {
        let spared = self
            .nemesis
            .take()
            .map_or(Vec::new(), |nemesis| nemesis.spared);
        self.set_conditions(Conditions::PERFECT);
        self.heal();
        for node in self.nodes() {
            self.set_clock(node, self.now());
            if !self.is_up(node) && !spared.contains(&node) {
                self.restart(node);
            }
        }
    }

    pub(crate) fn strike(&mut self) {
        let Some(nemesis) = self.nemesis.clone() else {
            return;
        };
        let mut nodes = self.nodes();
        nodes.shuffle(&mut self.random);
        let down = nodes.iter().filter(|&&node| !self.is_up(node)).count();
        let exposed = || {
            nodes
                .iter()
                .copied()
                .filter(|node| !nemesis.spared.contains(node))
        };
        let victim = exposed().find(|&node| self.is_up(node));
        let victim = victim.filter(|_| down < nemesis.max_down);
        let crashed = exposed().find(|&node| !self.is_up(node));
        let split = self.random.random_range(0..nodes.len());
        match (self.random.random_range(0..12), victim, crashed) {
            (0 | 1, Some(node), _) => self.crash(node),
            (2, Some(node), _) => self.restart(node),
            (3..=6, _, Some(node)) => self.restart(node),
            (7, ..) if nemesis.partitions => self.partition(&nodes[..split], &nodes[split..]),
            (8, ..) if nemesis.partitions => self.cut_one_way(nodes[0], nodes[split]),
            (9, ..) if nemesis.partitions && split % 2 == 0 => self.isolate(nodes[0]),
            (10, ..) if nemesis.clocks => self.upset_clock(nodes[0]),
            _ if nemesis.partitions => self.heal(),
            _ => {}
        }
        let pause = self.up_to(nemesis.pause);
        self.timeline.schedule(pause, Event::Strike);
    }

    fn upset_clock(&mut self, node: NodeId) {
        if self.random.random_bool(0.2) {
            self.freeze_clock(node);
        } else {
            let reading = self.now() - HOUR + self.up_to(2 * HOUR);
            self.set_clock(node, reading);
        }
    }
}
