//! Writers that invent causes, stamp the future, or sign two values.

use std::collections::BTreeMap;

use quorate::Policy;
use quorate_protocol::causal::*;
use quorate_protocol::identity::Chain;
use quorate_protocol::ids::{Epoch, NodeId, Time};
use quorate_protocol::runtime::{Refusal, Span};

use crate::liar::{Lie, corrupt};
use crate::support::*;

fn depending_on(key: &str, time: Time) -> Context {
    let mut causes = Context::default();
    let stamp = Stamp {
        time,
        ..Stamp::default()
    };
    causes.observe(&bytes(key), stamp);
    causes
}

/// Submits the lie to every node, one of which shows it to all, and has honest clients carry on.
fn survives(policy: Policy, lie: impl Fn(&World) -> (Time, Context)) {
    let mut world = World::new(1, 4, policy);
    corrupt(&mut world, BTreeMap::from([(N1, Lie::Early)]));
    let [ann, bob, mallory] = ["ann", "bob", "mallory"].map(|name| world.user(name));
    world.put(&ann, "key", "before");
    let (time, causes) = lie(&world);
    let batch = world.sign(&mallory, time, causes, vec![write("key", "lie")]);
    world.submit(&mallory, N1, &batch).unwrap();
    for node in [N2, N3, N4] {
        let refusal = world.submit(&mallory, node, &batch).unwrap_err();
        assert!(refusal.to_string().contains("holds the write back"));
    }
    world.expect(&bob, "key", Some("before"));
    world.expect(&bob, "never written", None);
    let cyd = world.user("cyd");
    world.put(&cyd, "key", "a blind write");
    world.cluster.run_for(SECOND);
    world.expect(&bob, "key", Some("a blind write"));
    world.put(&bob, "key", "after");
    world.save(&bob);
    world.cluster.run_for(SECOND);
    world.expect(&ann, "key", Some("after"));
}

#[test]
fn an_invented_dependency_blocks_nobody() {
    survives(untrusted_writers(), |world| {
        let now = world.cluster.now();
        (now, depending_on("never written", Time(now.0 - 1)))
    });
}

#[test]
fn an_invented_frontier_blocks_nobody() {
    survives(untrusted_writers(), |world| {
        let witness = Witness {
            position: Position(u64::MAX),
            signature: None,
        };
        let frontiers = vec![Frontier {
            epoch: world.cluster.catalog().keyspaces[&world.keyspace].changed,
            witnesses: [N1, N2, N3].map(|node| (node, witness)).into(),
        }];
        let causes = Context {
            frontiers,
            ..Context::default()
        };
        (world.cluster.now(), causes)
    });
}

#[test]
fn a_timestamp_in_the_future_freezes_no_key() {
    for policy in [
        untrusted_writers(),
        trusted_writers(),
        Policy::monotonic().faulty(1),
    ] {
        survives(policy.clone(), |_| (Time(u64::MAX), Context::default()));
        survives(policy, |it| (it.cluster.now() + HOUR, Context::default()));
    }
}

#[test]
fn many_small_steps_do_not_push_the_time_on() {
    let mut world = World::new(1, 4, untrusted_writers());
    let mallory = world.user("mallory");
    let mut time = world.cluster.now();
    let taken = (0..10).take_while(|_| {
        time = time + SECOND.mul_f64(0.9);
        let batch = world.sign(&mallory, time, Context::default(), vec![write("key", "")]);
        world.submit(&mallory, N1, &batch).is_ok()
    });
    assert_eq!(taken.count(), 1);
}

#[test]
fn a_write_is_shown_only_once_its_cause_has_arrived() {
    let mut world = World::new(1, 4, untrusted_writers());
    let ann = world.user("ann");
    world.part_the_nodes();
    world.put(&ann, "cause", "1");
    let (now, causes) = (world.cluster.now(), ann.handle.context());
    let effect = world.sign(&ann, now, causes, vec![write("effect", "2")]);
    assert!(world.submit(&ann, N4, &effect).is_err());
    world.cluster.run_for(SECOND);
    assert_eq!(world.shows(N4, "effect"), None);
    world.cluster.heal();
    world.cluster.run_for(SECOND);
    assert_eq!(world.shows(N4, "effect").as_deref(), Some("2"));
}

#[test]
fn each_writer_has_a_bound_of_its_own_on_what_is_held() {
    let mut world = World::new(1, 4, untrusted_writers());
    let [ann, mallory] = ["ann", "mallory"].map(|name| world.user(name));
    let now = world.cluster.now();
    let submissions: Vec<_> = (0..2 * MAX_HELD_PER_CALLER)
        .map(|number| {
            let writes = vec![write("key", &number.to_string())];
            let batch = world.sign(&mallory, now, depending_on("never", Time(1)), writes);
            let (link, keyspace) = (mallory.client.link.clone(), world.keyspace);
            let submission = async move { ask(&link, keyspace, N1, store(&batch)).await };
            world.cluster.spawn(&mallory.client, submission)
        })
        .collect();
    let answers = world.cluster.join(submissions);
    let turned_away = answers.iter().filter(|it| **it == Err(Refusal::Overloaded));
    assert_eq!(turned_away.count(), MAX_HELD_PER_CALLER);
    let early = world.sign(
        &ann,
        now + 2 * SECOND,
        Context::default(),
        vec![write("a", "1")],
    );
    assert!(world.submit(&ann, N1, &early).is_err());
    let held = MAX_HELD_PER_CALLER as u64 + 1;
    assert_eq!(world.gauge(N1, "batches_held_back"), Some(held));
    world.cluster.run_for(12 * SECOND);
    assert_eq!(world.gauge(N1, "batches_held_back"), Some(0));
    assert_eq!(world.shows(N1, "a").as_deref(), Some("1"));
}

#[test]
fn versions_are_kept_until_enough_nodes_have_a_newer_one() {
    let mut world = World::new(1, 4, untrusted_writers());
    let ann = world.user("ann");
    world.cluster.partition(&[N1, N2], &[N3, N4]);
    for value in ["1", "2", "3"] {
        world.put(&ann, "key", value);
    }
    world.cluster.run_for(2 * SECOND);
    assert_eq!(world.gauge(N1, "stored_versions"), Some(3));
    world.cluster.crash(N4);
    world.cluster.heal();
    world.cluster.run_for(2 * SECOND);
    assert_eq!(world.gauge(N1, "stored_versions"), Some(1));
}

#[test]
fn two_values_with_one_timestamp_are_reported_with_a_proof() {
    for policy in [untrusted_writers(), trusted_writers()] {
        let mut world = World::new(1, 4, policy);
        let [ann, bob, mallory] = ["ann", "bob", "mallory"].map(|name| world.user(name));
        let now = world.cluster.now();
        for (node, value) in [(N1, "yes"), (N4, "no")] {
            let batch = world.sign(
                &mallory,
                now,
                Context::default(),
                vec![write("vote", value)],
            );
            world.submit(&mallory, node, &batch).unwrap();
        }
        world.cluster.run_for(SECOND);
        world.cut_off(&bob, &[N1]);
        let value = world.try_get(&ann, "vote").unwrap();
        world.expect(&bob, "vote", Some(&value.unwrap()));
        let [found] = &ann.handle.equivocations()[..] else {
            panic!("the reader was not told");
        };
        assert_eq!((found.writer(), found.key()), ("mallory", &b"vote"[..]));
        assert_eq!(bob.handle.equivocations().len(), 1);
        let check = |proof: &[u8]| bob.handle.check_equivocation(proof).unwrap();
        assert_eq!(check(found.proof()).as_ref(), Some(found));
        let mut altered = found.proof().to_vec();
        let at = altered.windows(3).position(|it| it == b"yes").unwrap();
        altered[at] = b'Y';
        assert_eq!(check(&altered), None);
        assert!(world.has_finding(N3, "mallory signed two values"));
    }
}

#[test]
fn a_flood_of_invented_frontiers_does_not_pile_up_in_a_reader() {
    let mut world = World::new(1, 4, untrusted_writers());
    let [ann, mallory] = ["ann", "mallory"].map(|name| world.user(name));
    for (key, count) in (0..20).map(|key| (key, 64)).chain([(20, 65)]) {
        let witness = Witness {
            position: Position(1),
            signature: None,
        };
        let invent = |number: u32| Frontier {
            epoch: Epoch(0),
            witnesses: [(NodeId(100 * key + number), witness)].into(),
        };
        let causes = Context {
            frontiers: (0..count).map(invent).collect(),
            ..Context::default()
        };
        let writes = vec![write(&key.to_string(), "")];
        let batch = world.sign(&mallory, world.cluster.now(), causes, writes);
        assert_eq!(world.submit(&mallory, N1, &batch).is_ok(), count == 64);
    }
    world.cluster.run_for(SECOND);
    let (mut rest, mut rows) = (Some(Span::ALL), 0);
    while let Some(span) = rest {
        let page = world.cluster.run(ann.handle.scan(span, 100)).unwrap();
        assert!(ann.handle.context().frontiers.len() <= 3 * 64);
        (rest, rows) = (page.rest, rows + page.rows.len());
    }
    assert_eq!(rows, 20);
}

#[test]
fn a_reader_cannot_write_by_passing_on_its_own_batch() {
    let mut world = World::new(1, 4, trusted_writers());
    let credential = world.cluster.issue_client("rea", &["read:notes"]);
    let reader = world.device(&credential);
    let now = world.cluster.now();
    let batch = world.sign(&reader, now, Context::default(), vec![write("key", "1")]);
    let refusal = world.submit(&reader, N1, &batch);
    assert!(matches!(refusal, Err(Refusal::NotPermitted(_))));
    let request = StoreBatch {
        batch: Box::new(batch.batch().clone()),
        relayed: true,
    };
    let relay = ask(&reader.client.link, world.keyspace, N1, request);
    assert!(matches!(world.cluster.run(relay), Err(Refusal::Invalid(_))));
}

#[test]
fn a_batch_is_refused_for_its_chain_and_its_form_before_its_signature() {
    let mut world = World::new(1, 4, untrusted_writers());
    let mallory = world.user("mallory");
    let (root, catalog) = (
        mallory.client.link.credential().root.clone(),
        world.cluster.catalog(),
    );
    let refusal = |batch: &Batch| {
        let entry = &catalog.keyspaces[&world.keyspace];
        batch.clone().verify(&root, entry).unwrap_err()
    };
    let writes = vec![write("key", "value")];
    let signed = world.sign(&mallory, world.cluster.now(), Context::default(), writes);
    let mut batch = signed.batch().clone();
    batch.header.nonce = [1; 8];
    assert_eq!(refusal(&batch), "is not what its author signed");
    batch.slots = vec![batch.slots[0].clone(); 257];
    assert_eq!(refusal(&batch), "is too large");
    batch.chain = Chain::from_der([bytes("no certificate")]);
    assert_eq!(refusal(&batch), "has no certificate that allows it");
}
