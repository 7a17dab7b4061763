//! Transactions and compare-and-swap: dead clients, contention, phantoms and size.

use std::cell::Cell;
use std::ops::Bound;
use std::rc::Rc;

use quorate_engine::ErrorKind;
use quorate_protocol::ids::NodeId;
use quorate_protocol::policy::{Layout, Policy, Spread};
use quorate_protocol::runtime::{Span, Swap, Writes};
use quorate_simulator::Verdict;

use crate::world::{SECOND, World, bytes, each_layout, noise, policy};

#[test]
fn a_client_that_dies_at_any_step_blocks_nobody_for_long() {
    let test = |policy: Policy| {
        let mut outcomes = Vec::new();
        // Five requests each for the clocks, the intent, the proposal and the decision.
        for sent in 5..=20 {
            let mut world = World::on(5, policy.clone());
            let (client, handle) = world.new_client();
            let (host, mut left) = (client.host, sent);
            world.intercept(move |message| {
                left -= i32::from(message.from == host);
                if message.from == host && left < 0 {
                    Verdict::Drop
                } else {
                    Verdict::Deliver
                }
            });
            let writes = Writes::from(["a", "b"].map(|key| (bytes(key), Some(noise(1, 3000)))));
            world.spawn(&client, async move { handle.apply_batch(writes).await });
            world.run_for(SECOND / 20);
            world.kill(&client);
            world.crash(NodeId(1 + sent as u32 % 5));
            let started = world.elapsed();
            let (a, b) = loop {
                let mut transaction = world.handle.begin();
                let read = ["a", "b"].map(|key| world.run(transaction.get(bytes(key))).unwrap());
                transaction.put(bytes("a"), Some(bytes("next")));
                match world.run(transaction.commit()) {
                    Ok(()) => break read.into(),
                    Err(error) => assert_eq!(error.kind(), ErrorKind::Conflict),
                }
            };
            assert!(a == b && world.get("b") == b, "after {sent} requests");
            assert!(world.elapsed() - started < SECOND, "after {sent} requests");
            outcomes.push(a.is_some());
        }
        assert!(!outcomes[0] && outcomes[15]);
    };
    each_layout(test);
    test(Policy::quorum().faulty(1));
}

#[test]
fn sixteen_clients_on_one_key_all_get_on() {
    const EACH: usize = 5;
    let mut world = World::on(3, Policy::quorum());
    let running = Rc::new(Cell::new(16));
    for _ in 0..16 {
        let ((client, handle), running) = (world.new_client(), Rc::clone(&running));
        world.spawn(&client, async move {
            let mut added = 0;
            while added < EACH {
                let old = handle.get(bytes("n")).await.unwrap();
                let new = bytes([old.as_ref().map_or(0, |old| old[0]) + 1]);
                let swapped = handle.compare_and_swap(bytes("n"), old, Some(new)).await;
                added += usize::from(swapped.unwrap() == Swap::Done);
            }
            running.set(running.get() - 1);
        });
    }
    for turn in 0.. {
        let node = NodeId(1 + turn % 3);
        world.crash(node);
        world.run_for(SECOND / 10);
        world.restart(node);
        if world.run_until(SECOND / 10, |_| running.get() == 0) {
            break;
        }
        assert!(
            world.elapsed() < 20 * SECOND,
            "{} clients starve",
            running.get()
        );
    }
    assert_eq!(world.get("n"), Some(bytes([16 * EACH as u8])));
}

#[test]
fn a_key_that_appears_in_a_scanned_span_is_a_conflict() {
    let mut world = World::on(3, Policy::quorum());
    let span = Span {
        start: Bound::Included(bytes("a")),
        end: Bound::Excluded(bytes("m")),
        reverse: false,
    };
    for (intruder, writes, conflicts) in [("z", true, false), ("b", true, true), ("c", false, true)]
    {
        let mut transaction = world.handle.begin();
        world.run(transaction.scan(span.clone(), 10)).unwrap();
        if writes {
            transaction.put(bytes("total"), Some(bytes("0")));
        }
        world.put(intruder, "here");
        let failure = world
            .run(transaction.commit())
            .err()
            .map(|error| error.kind());
        assert_eq!(
            failure,
            conflicts.then_some(ErrorKind::Conflict),
            "{intruder}"
        );
    }
}

#[test]
fn a_scan_in_a_transaction_sees_its_own_writes() {
    let mut world = World::on(3, Policy::quorum());
    ["a", "c", "e"]
        .iter()
        .for_each(|key| world.put(key, "stored"));
    for (reverse, expected) in [(false, "abef"), (true, "feba")] {
        let mut transaction = world.handle.begin();
        transaction.put(bytes("c"), None);
        ["b", "f"]
            .iter()
            .for_each(|key| transaction.put(bytes(key), Some(bytes("own"))));
        let (mut keys, mut rest) = (
            Vec::new(),
            Some(Span {
                reverse,
                ..Span::ALL
            }),
        );
        while let Some(span) = rest {
            let page = world.run(transaction.scan(span, 1)).unwrap();
            assert!(page.rows.len() <= 1);
            keys.extend(page.rows.into_iter().flat_map(|(key, _)| key));
            rest = page.rest;
        }
        assert_eq!(keys, expected.as_bytes());
    }
}

#[test]
fn a_batch_may_take_several_messages() {
    let mut world = World::on(3, policy(Layout::Dispersed(2), Spread::Direct));
    let value = noise(0, 1 << 20).repeat(6);
    let keys = ["a", "b", "c", "d"];
    let writes = Writes::from(keys.map(|key| (bytes(key), Some(bytes(&value)))));
    world.cluster.run(world.handle.apply_batch(writes)).unwrap();
    assert!(
        keys.iter()
            .all(|key| world.get(key).is_some_and(|read| read == value))
    );
}
