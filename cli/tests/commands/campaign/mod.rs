//! Faults on five real processes, under load on every kind of keyspace.
//!
//! A campaign is a series of rounds. Each strikes at random while clients work, heals everything,
//! requires every key to be readable again, and hands the histories to the simulator's checkers.

mod load;
mod machines;
mod nemesis;
mod sites;

use std::env;
use std::process::Command;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;
use std::time::{Duration, Instant};

use quorate::Client;
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

use self::load::{Checker, Load, WORKERS};
use self::machines::Machines;
use self::nemesis::Nemesis;
use self::sites::Sites;

const KEYSPACES: [(&str, &str, &[Checker]); 10] = [
    (
        "copies",
        "",
        &[Checker::Registers, Checker::StrictTransactions],
    ),
    ("fragments", "--layout fragments:3", &[Checker::Registers]),
    (
        "secret",
        "--layout dispersed:3",
        &[Checker::Registers, Checker::StrictTransactions],
    ),
    (
        "direct",
        "--layout dispersed:2 --spread direct --secret 0",
        &[Checker::Registers],
    ),
    ("wary", "--faulty 1", &[Checker::Registers]),
    ("counter", "--counter", &[Checker::Counter]),
    ("voting", "--consistency voting", &[Checker::Transactions]),
    (
        "monotonic",
        "--consistency monotonic --faulty 1 --secret 2",
        &[Checker::Monotonic],
    ),
    (
        "causal",
        "--consistency causal --faulty 1",
        &[Checker::Causal],
    ),
    (
        "untrusted",
        "--consistency causal --faulty 1 --untrusted-writers",
        &[Checker::Causal],
    ),
];

/// Set in the copy of the test that runs inside its own network and mount namespaces.
const CONFINED: &str = "QUORATE_CONFINED";

#[test]
fn promises_hold_through_kills_and_pauses_on_loopback() {
    let round = Duration::from_secs(5);
    campaign(
        Machines::on_loopback(),
        setting("QUORATE_SEED", 1),
        round,
        round,
    );
}

#[test]
#[ignore = "needs root, and runs for QUORATE_MINUTES"]
fn promises_hold_through_partitions_power_cuts_and_full_disks() {
    if env::var_os(CONFINED).is_none() {
        // The bridge, the namespaces and the mounts all end with that process.
        let mut confined = Command::new("unshare");
        confined
            .args(["--net", "--mount"])
            .arg(env::current_exe().unwrap());
        confined.args([
            "--ignored",
            "--nocapture",
            "campaign::promises_hold_through_partitions",
        ]);
        return assert!(confined.env(CONFINED, "1").status().unwrap().success());
    }
    let length = Duration::from_secs(60 * setting("QUORATE_MINUTES", 30));
    let machines = Machines::on_sites(Sites::create);
    campaign(
        machines,
        setting("QUORATE_SEED", 1),
        length,
        Duration::from_secs(25),
    );
}

fn setting(name: &str, default: u64) -> u64 {
    env::var(name).map_or(default, |text| text.parse().expect("a number"))
}

fn campaign(mut machines: Machines, seed: u64, length: Duration, round_length: Duration) {
    for (name, flags, _) in KEYSPACES {
        machines
            .run(&format!("keyspace create {name} {flags} --timeout 60"))
            .ok();
    }
    let clients: Vec<Client> = (0..WORKERS).map(|worker| machines.client(worker)).collect();
    let mut random = StdRng::seed_from_u64(seed);
    let (started, mut round) = (Instant::now(), 0);
    while started.elapsed() < length {
        round += 1;
        let mut loads = Vec::new();
        for (name, _, checkers) in KEYSPACES {
            loads.extend(
                checkers
                    .iter()
                    .map(|&checker| Load::new(&clients, name, checker, round)),
            );
        }
        let stop = AtomicBool::new(false);
        let faults = thread::scope(|scope| {
            let _stop_also_on_panic = StopOnDrop(&stop);
            for (load, worker) in loads
                .iter()
                .flat_map(|load| (0..WORKERS).map(move |worker| (load, worker)))
            {
                let (mut random, stop) = (StdRng::seed_from_u64(random.random()), &stop);
                scope.spawn(move || {
                    while !stop.load(Ordering::Relaxed) {
                        load.step(worker, &mut random);
                        thread::sleep(Duration::from_millis(random.random_range(0..400)));
                    }
                });
            }
            Nemesis::new(&mut machines, &mut random).strike_for(round_length)
        });
        let checked = loads.iter().map(|load| {
            load.check().unwrap_or_else(|why| {
                panic!("seed {seed}, round {round}, {load}: {why}\nafter {faults:#?}")
            })
        });
        let calls: usize = checked.sum();
        let (faults, seconds) = (faults.len(), started.elapsed().as_secs());
        println!("round {round} held at {seconds} s: {faults} faults, {calls} calls answered");
        machines.assert_no_panics();
    }
}

struct StopOnDrop<'a>(&'a AtomicBool);

impl Drop for StopOnDrop<'_> {
    fn drop(&mut self) {
        self.0.store(true, Ordering::Relaxed);
    }
}
