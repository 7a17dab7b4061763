//! Picks the faults of one round, and heals them all at its end.

use std::collections::BTreeMap;
use std::thread::sleep;
use std::time::{Duration, Instant};

use rand::RngExt;
use rand::rngs::StdRng;
use rand::seq::{IndexedRandom, SliceRandom};

use super::machines::{Machines, NODES};

#[derive(Clone, Copy, Debug)]
enum Fault {
    Kill,
    Pause,
    Rekey,
    Move,
    PowerCut,
    FullDisk,
    Partition,
    Loss,
}

const ON_LOOPBACK: [Fault; 4] = [Fault::Kill, Fault::Pause, Fault::Rekey, Fault::Move];
const ON_SITES: [Fault; 4] = [
    Fault::PowerCut,
    Fault::FullDisk,
    Fault::Partition,
    Fault::Loss,
];

pub struct Nemesis<'a> {
    machines: &'a mut Machines,
    random: &'a mut StdRng,
    /// The one fault that each of these nodes has.
    stricken: BTreeMap<usize, Fault>,
    story: Vec<String>,
}

impl<'a> Nemesis<'a> {
    pub fn new(machines: &'a mut Machines, random: &'a mut StdRng) -> Self {
        Self {
            machines,
            random,
            stricken: BTreeMap::new(),
            story: Vec::new(),
        }
    }

    /// Returns the faults that struck.
    pub fn strike_for(mut self, length: Duration) -> Vec<String> {
        let mut faults = ON_LOOPBACK.to_vec();
        faults.extend(self.machines.sites.iter().flat_map(|_| ON_SITES));
        let started = Instant::now();
        while started.elapsed() < length {
            let mut nodes: Vec<usize> = NODES.collect();
            nodes.shuffle(self.random);
            // Mostly a majority is left, and now and then it is not.
            if self.random.random_range(0..4) < self.stricken.len() {
                let node = nodes
                    .into_iter()
                    .find(|node| self.stricken.contains_key(node));
                self.heal(node.expect("one is stricken"));
            } else {
                nodes.sort_by_key(|node| self.stricken.contains_key(node));
                let fault = *faults.choose(self.random).unwrap();
                self.story
                    .push(format!("{:.1?}: {fault:?} {nodes:?}", started.elapsed()));
                self.strike(fault, &nodes);
            }
            sleep(Duration::from_millis(self.random.random_range(100..1200)));
        }
        NODES.for_each(|node| self.heal(node));
        self.story
    }

    /// The first of `nodes` is the victim.
    fn strike(&mut self, fault: Fault, nodes: &[usize]) {
        let (node, machines) = (nodes[0], &mut *self.machines);
        match (fault, &machines.sites) {
            (Fault::Kill, _) => machines.kill(node),
            (Fault::Pause, _) => machines.signal(node, "STOP"),
            (Fault::Rekey, _) => {
                let name = ["secret", "monotonic"].choose(self.random).unwrap();
                return self.administer(&format!("keyspace rekey {name}"));
            }
            (Fault::Move, _) => {
                let name = ["copies", "fragments", "secret", "counter", "causal"]
                    .choose(self.random)
                    .unwrap();
                let hosts = &nodes[self.random.random_range(0..2)..];
                let hosts: Vec<_> = hosts.iter().map(|node| format!("n{node}")).collect();
                // A move can outlast the faults, which nobody would heal meanwhile.
                let hosts = hosts.join(",");
                return self.administer(&format!("keyspace move {name} --on {hosts} --no-wait"));
            }
            (Fault::PowerCut, Some(sites)) => {
                sites.cut_power(node);
                machines.kill(node);
            }
            (Fault::FullDisk, Some(sites)) => sites.fill_disk(node),
            (Fault::Partition, Some(sites)) => {
                let (one, other) = nodes.split_at(self.random.random_range(1..=2));
                let clients = self.random.random_bool(0.5).then_some(0);
                let unheard: Vec<_> = other.iter().copied().chain(clients).collect();
                one.iter()
                    .for_each(|&node| sites.drop_packets(node, &unheard, 100));
                other
                    .iter()
                    .for_each(|&node| sites.drop_packets(node, one, 100));
            }
            (Fault::Loss, Some(sites)) => {
                sites.drop_packets(
                    node,
                    &[&nodes[1..], &[0]].concat(),
                    self.random.random_range(5..40),
                );
            }
            (_, None) => unreachable!("{fault:?} needs sites"),
        }
        self.stricken.insert(node, fault);
    }

    /// The faults may well cut the command short.
    fn administer(&self, command: &str) {
        let ran = self.machines.run(&format!("{command} --timeout 1"));
        assert!(matches!(ran.status, Some(0 | 3)), "{ran}");
    }

    fn heal(&mut self, node: usize) {
        let machines = &mut *self.machines;
        match (self.stricken.remove(&node), &machines.sites) {
            (Some(Fault::Kill), _) => machines.start_node(node),
            (Some(Fault::Pause), _) => machines.signal(node, "CONT"),
            (Some(Fault::PowerCut), Some(sites)) => {
                sites.restore_power(node);
                machines.start_node(node);
            }
            (Some(Fault::FullDisk), Some(sites)) => sites.free_disk(node),
            (Some(Fault::Partition | Fault::Loss), Some(sites)) => sites.mend_network(),
            _ => {}
        }
    }
}
