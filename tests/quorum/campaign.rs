//! Random calls under random faults, verified by outside checkers. `QUORATE_SEEDS` sets how many.

use std::sync::LazyLock;

use quorate_protocol::ids::NodeId;
use quorate_protocol::policy::{CheckedPolicy, Policy};
use quorate_protocol::runtime::Random;
use quorate_simulator::check::Violation;
use quorate_simulator::{Nemesis, first_failing_seed, seeds};
use rand::seq::{IndexedRandom, SliceRandom};
use rand::{RngExt, SeedableRng};

use crate::liar::Liars;
use crate::workload::Workload;
use crate::world::{SECOND, World, all_policies};

/// The safe policies for one node, for two, and so on.
static SAFE: LazyLock<Vec<Vec<CheckedPolicy>>> = LazyLock::new(|| {
    let safe = |nodes| all_policies(nodes).filter_map(move |policy| policy.check(nodes).ok());
    (1..=7).map(|nodes| safe(nodes).collect()).collect()
});

/// The smallest quorums have the least to spare, so most picks are of those.
fn random_policy(seed: u64, has_faulty_nodes: bool) -> CheckedPolicy {
    let random = &mut Random::seed_from_u64(seed);
    let sizes = [1, 2, 3, 3, 4, 4, 4, 4, 5, 5, 5, 5, 6, 7];
    let nodes = *sizes[usize::from(has_faulty_nodes)..]
        .choose(random)
        .unwrap();
    let mut policies = SAFE[nodes - 1].clone();
    policies.retain(|policy| (policy.faulty() > 0) == has_faulty_nodes);
    let can_outvote =
        |policy: &CheckedPolicy| policy.read().max(policy.write()) + policy.faulty() <= nodes;
    if policies.iter().any(can_outvote) && random.random_bool(0.8) {
        policies.retain(can_outvote);
    }
    let draws = random.random_range(1..8);
    let drawn = policies.sample(random, draws);
    *drawn
        .min_by_key(|policy| policy.read().max(policy.write()))
        .unwrap()
}

/// How many calls on registers were answered, and how many transactions committed.
type Work = (usize, usize);

/// One seed in this many goes on long enough for tombstones to be garbage-collected, or for outcomes
/// to be forgotten behind a node's back, and then waits for the nodes to come to rest.
const LONG_EVERY: u64 = 20;

fn run(seed: u64, policy: CheckedPolicy, liars: usize) -> Result<Work, Violation> {
    let is_long = seed.is_multiple_of(LONG_EVERY);
    let (phase, calls) = if is_long {
        (SECOND * 3 / 2, 10)
    } else {
        (SECOND / 3, 3)
    };
    let mut world = World::new(seed, policy);
    let mut nodes = world.nodes();
    nodes.shuffle(world.random());
    let liars = nodes[..liars].to_vec();
    let mut tamperer = Liars::new(seed, liars.clone());
    world.intercept(move |message| tamperer.tamper(message));
    let mut workload = Workload::start(&mut world);
    let spare = policy.nodes() - policy.read().max(policy.write());
    let mut nemesis = Nemesis {
        max_down: spare + world.random().random_range(0..2),
        pause: phase / world.random().random_range(2..10),
        ..Nemesis::default()
    };
    world.unleash(nemesis.clone());
    workload.run(&mut world, phase, calls);
    let old_disks: Vec<_> = liars
        .iter()
        .map(|&node| (node, world.disk(node).fork()))
        .collect();
    if is_long && world.random().random() {
        outage(
            &mut world,
            &mut workload,
            &mut nemesis,
            nodes[nodes.len() - 1],
        );
    } else if is_long {
        world.calm();
        workload.run(&mut world, 4 * SECOND, 6);
    }
    world.unleash(nemesis);
    workload.run(&mut world, phase / 2, calls / 2);
    for (node, disk) in &old_disks {
        if world.random().random_bool(0.5) {
            world.restore(*node, disk);
        }
    }
    workload.run(&mut world, phase / 2, calls / 2);
    world.calm();
    // Answers must be right in any case, but they must come only if the honest nodes are a quorum.
    let must_progress = liars.len() <= spare;
    if !must_progress {
        world.stop_intercepting();
    }
    let (history, progress) = workload.finish(&mut world)?;
    if must_progress {
        progress.map_err(|error| Violation(format!("no progress after the faults: {error}")))?;
    }
    if must_progress && is_long {
        world.stop_intercepting();
        world.settle();
    }
    Ok((
        history.registers.completed(),
        history.transactions.committed(),
    ))
}

fn outage(world: &mut World, workload: &mut Workload, nemesis: &mut Nemesis, node: NodeId) {
    world.crash(node);
    nemesis.spared.push(node);
    world.unleash(nemesis.clone());
    world.calm();
    workload.run(world, 15 * SECOND, 8);
    nemesis.spared.clear();
    world.restart(node);
}

fn campaign(name: &str, count: u64, policy: impl Fn(u64) -> CheckedPolicy) {
    let (mut runs, mut calls, mut transactions) = (0, 0, 0);
    seeds(name, count, |seed| {
        let policy = policy(seed);
        let work =
            run(seed, policy, policy.faulty()).unwrap_or_else(|why| panic!("{policy:?}: {why}"));
        (runs, calls, transactions) = (runs + 1, calls + work.0, transactions + work.1);
    });
    println!("{runs} seeds: {calls} calls answered and {transactions} transactions committed");
    assert!(
        runs < 10 || calls > 10 * runs && transactions > runs,
        "too little got through"
    );
}

#[test]
fn default_keyspace_keeps_its_promises() {
    campaign("default_keyspace", 12, |_| {
        Policy::quorum().check(3).unwrap()
    });
}

#[test]
fn random_policies_keep_their_promises() {
    campaign("random_policies", 15, |seed| random_policy(seed, false));
}

#[test]
fn tampering_nodes_change_nothing() {
    campaign("tampering_nodes", 10, |seed| random_policy(seed, true));
}

/// Runs seeds until a checker, and not a lack of progress, fails one.
fn first_violation(policy: CheckedPolicy, liars: usize, symptom: &str) {
    let caught = first_failing_seed(200, |seed| {
        match run(seed * LONG_EVERY + 1, policy, liars) {
            Err(why) if why.0.contains(symptom) => Err(why),
            _ => Ok(()),
        }
    });
    let (seed, why) = caught.expect("an unsafe policy went unnoticed");
    println!("run {seed}: {why}");
}

#[test]
fn too_small_a_read_quorum_is_caught() {
    first_violation(
        Policy::quorum().read(1).write(2).unchecked(3),
        0,
        "linearizable",
    );
}

#[test]
fn too_small_a_write_quorum_is_caught() {
    let policy = Policy::quorum().read(3).write(2).unchecked(4);
    let caught = first_failing_seed(200, |seed| {
        let mut world = World::new(seed, policy);
        let mut workload = Workload::start(&mut world);
        let history = workload.history.clone();
        workload.run(&mut world, SECOND, 60);
        history.transactions.check_strict_serializable()
    });
    println!(
        "{:?}",
        caught.expect("transactions that miss each other went unnoticed")
    );
}

#[test]
fn one_liar_too_many_is_caught() {
    first_violation(
        Policy::quorum().faulty(1).check(4).unwrap(),
        2,
        "linearizable",
    );
}
