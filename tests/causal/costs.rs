//! How many nodes each call contacts, and how a write's cost grows with the session's history.

use std::cell::RefCell;
use std::collections::BTreeSet;
use std::rc::Rc;
use std::time::{Duration, Instant};

use quorate::Policy;
use quorate_protocol::causal::{CausalRequest, StoreBatch};
use quorate_protocol::runtime::Service;
use quorate_simulator::{Host, Verdict};

use crate::support::*;

/// How many nodes a call sent how many requests, those that it left running included.
fn contacts(world: &mut World, call: impl FnOnce(&mut World)) -> (usize, usize) {
    let asked = Rc::new(RefCell::new(Vec::new()));
    let record = Rc::clone(&asked);
    world.cluster.intercept(move |message| {
        if message.is_request() && matches!(message.from, Host::Client(_)) {
            record.borrow_mut().push(message.to);
        }
        Verdict::Deliver
    });
    call(world);
    world.cluster.run_for(SECOND / 4);
    let asked = asked.take();
    (BTreeSet::from_iter(&asked).len(), asked.len())
}

#[test]
fn each_call_contacts_as_few_nodes_as_the_paper_says() {
    for (n, b) in [(1, 0), (3, 0), (4, 1), (6, 1), (7, 2), (10, 3)] {
        let policies = [Policy::monotonic(), Policy::causal(), Policy::causal()];
        for (policy, untrusted) in policies.into_iter().zip([false, false, true]) {
            let mut world = World::new(1, n, policy.faulty(b).untrusted_writers(untrusted));
            let credential = world.credential("ann");
            let (ann, later) = (world.device(&credential), world.device(&credential));
            let read = if untrusted { 2 * b + 1 } else { b + 1 };
            let context = (n + b + 1).div_ceil(2);
            world.expect(&ann, "key", None);
            let counts = [
                contacts(&mut world, |world| world.put(&ann, "key", "1")),
                contacts(&mut world, |world| world.expect(&ann, "key", Some("1"))),
                contacts(&mut world, |world| world.save(&ann)),
                contacts(&mut world, |world| world.expect(&later, "key", Some("1"))),
            ];
            let resume_and_read = (context, context + read);
            let expected = [(b + 1, b + 1), (read, read), (context, context)];
            assert_eq!(counts[..3], expected, "n = {n}, b = {b}");
            assert_eq!(counts[3], resume_and_read, "n = {n}, b = {b}");
        }
    }
}

#[test]
fn a_batch_that_will_be_folded_goes_straight_to_its_witnesses() {
    let monotonic = Policy::monotonic().faulty(1);
    for (policy, writes, nodes) in [
        (trusted_writers(), 15, 2),
        (trusted_writers(), 16, 3),
        (monotonic, 16, 2),
    ] {
        let mut world = World::new(1, 4, policy);
        let ann = world.user("ann");
        let stores = Rc::new(RefCell::new(0));
        let count = Rc::clone(&stores);
        world.cluster.intercept(move |message| {
            let is_store = matches!(request_of(message), Some(CausalRequest::StoreBatch(_)));
            *count.borrow_mut() += usize::from(is_store && message.is_request());
            Verdict::Deliver
        });
        let writes = (0..writes).map(|key| (vec![key].into(), Some("".into())));
        world
            .cluster
            .run(ann.handle.load(writes.collect()))
            .unwrap();
        world.cluster.run_for(SECOND);
        assert_eq!(stores.take(), nodes);
    }
}

#[test]
fn concurrent_writes_share_a_signature() {
    let mut world = World::new(1, 4, trusted_writers());
    let ann = world.user("ann");
    world.put(&ann, "first", "");
    let signatures = Rc::new(RefCell::new(BTreeSet::new()));
    let record = Rc::clone(&signatures);
    world.cluster.intercept(move |message| {
        if let Some(CausalRequest::StoreBatch(StoreBatch { batch, .. })) = request_of(message) {
            record.borrow_mut().insert(batch.signature);
        }
        Verdict::Deliver
    });
    let put = |number| {
        let handle = ann.handle.clone();
        let put = async move {
            handle
                .put(format!("{number}").into(), Some("".into()))
                .await
        };
        world.cluster.spawn(&ann.client, put)
    };
    let tasks: Vec<_> = (0..256).map(put).collect();
    assert!(world.cluster.join(tasks).iter().all(Result::is_ok));
    assert!(signatures.borrow().len() <= 2);
    assert_eq!(
        world
            .listing(N4)
            .rows
            .len()
            .max(world.listing(N1).rows.len()),
        257
    );
}

#[derive(Debug)]
struct Cost {
    /// Between the client and the nodes, folds included.
    client_bytes: usize,
    all_bytes: usize,
    simulated: Duration,
    /// The least that a run of writes took this machine, for all nodes and the client together.
    real: Duration,
}

/// The mean cost of a write to a new key, in a session that has written `touched` keys.
fn cost_of_a_write(policy: Policy, touched: usize, one_down: bool) -> Cost {
    const RUNS: usize = 4;
    const WRITES: usize = 32;
    let mut world = World::new(1, 4, policy);
    if one_down {
        world.cluster.crash(N1);
    }
    let ann = world.user("ann");
    let key = |number: usize| format!("{number:08}");
    let keys = (0..touched).map(|number| (key(number).into(), Some("value".into())));
    world.cluster.run(ann.handle.load(keys.collect())).unwrap();
    world.cluster.run_for(SECOND);
    let counts = Rc::new(RefCell::new((0, 0)));
    let record = Rc::clone(&counts);
    world.cluster.intercept(move |message| {
        if message.service() == Service::Causal {
            let (client, all) = &mut *record.borrow_mut();
            let among_nodes = matches!((message.from, message.to), (Host::Node(_), Host::Node(_)));
            *client += if among_nodes { 0 } else { message.size_bytes() };
            *all += message.size_bytes();
        }
        Verdict::Deliver
    });
    let (began, mut real) = (world.cluster.elapsed(), Duration::MAX);
    for run in 0..RUNS {
        let started = Instant::now();
        for number in 0..WRITES {
            world.put(&ann, &key(touched + run * WRITES + number), "value");
        }
        real = real.min(started.elapsed() / WRITES as u32);
    }
    let (client_bytes, all_bytes) = counts.take();
    let simulated = (world.cluster.elapsed() - began) / (RUNS * WRITES) as u32;
    let reader = world.user("bob");
    world.expect(&reader, &key(touched - 1), Some("value"));
    Cost {
        client_bytes: client_bytes / (RUNS * WRITES),
        all_bytes: all_bytes / (RUNS * WRITES),
        simulated,
        real,
    }
}

fn compare_costs(touched: usize) {
    for (name, policy) in [
        ("trusted", trusted_writers()),
        ("untrusted", untrusted_writers()),
    ] {
        for one_down in [false, true] {
            let few = cost_of_a_write(policy.clone(), 100, one_down);
            let many = cost_of_a_write(policy.clone(), touched, one_down);
            println!("{name}, one node down: {one_down}\n  100 keys: {few:?}");
            println!("  {touched} keys: {many:?}");
            println!("  real time: {:.2}x", many.real.div_duration_f64(few.real));
            assert!(many.client_bytes <= 2 * few.client_bytes);
            assert!(many.all_bytes <= 2 * few.all_bytes);
            assert!(many.simulated <= 2 * few.simulated);
        }
    }
}

#[test]
fn a_write_costs_the_same_after_2_000_keys() {
    compare_costs(2_000);
}

#[test]
#[ignore = "takes a minute without optimisation"]
fn a_write_costs_the_same_after_100_000_keys() {
    compare_costs(100_000);
}
