//! What one client can count on: its calls, its context, and its clock.

use std::collections::BTreeMap;
use std::ops::Bound;

use bytes::Bytes;
use quorate::{ErrorKind, Policy, Rebuild};
use quorate_protocol::causal::{AdoptContexts, Batch, CausalRequest, Context};
use quorate_protocol::causal::{ContextSnapshot, Listing};
use quorate_protocol::codec::{decode, encode};
use quorate_protocol::ids::{Digest, Time};
use quorate_protocol::runtime::Span;
use quorate_simulator::{Content, Verdict};
use rand::RngExt;

use crate::support::*;

#[track_caller]
fn expect_unavailable(world: &mut World, device: &Device, key: &str) {
    let error = world.try_get(device, key).unwrap_err();
    assert_eq!(error.kind(), ErrorKind::Unavailable);
    assert!(error.to_string().contains("older data"), "{error}");
}

#[test]
fn puts_deletes_and_scans_match_a_map() {
    for policy in [Policy::monotonic(), trusted_writers(), untrusted_writers()] {
        let mut world = World::new(1, 4, policy);
        let (ann, mut model) = (world.user("ann"), BTreeMap::new());
        for step in 0..60 {
            let random = world.cluster.random();
            let key = Bytes::from(vec![255; random.random_range(0..20)]);
            let length = [0, 10, 5000][random.random_range(0..3)];
            let value = (random.random_bool(0.7)).then(|| Bytes::from(vec![step; length]));
            let put = ann.handle.put(key.clone(), value.clone());
            world.cluster.run(put).unwrap();
            assert_eq!(
                world.cluster.run(ann.handle.get(key.clone())).unwrap(),
                value
            );
            model.insert(key, value);
        }
        let live = model.into_iter().filter_map(|(key, it)| Some((key, it?)));
        let mut rows: Vec<_> = live.collect();
        assert_eq!(world.scan(&ann, Span::ALL, 3), rows);
        let span = Span {
            start: Bound::Excluded(rows.remove(0).0),
            end: Bound::Excluded(rows.pop().unwrap().0),
            reverse: true,
        };
        rows.reverse();
        assert_eq!(world.scan(&ann, span, 100), rows);
    }
}

#[test]
fn stale_nodes_make_a_session_wait_and_never_go_back() {
    // With few keys the context has entries, and with many a frontier.
    for keys in [1, 20] {
        let mut world = World::new(1, 7, trusted_writers());
        let ann = world.user("ann");
        world.put(&ann, "0", "old");
        world.cluster.run_for(SECOND);
        let nodes = world.cluster.nodes();
        world.cluster.partition(&nodes[..5], &nodes[5..]);
        (0..keys).for_each(|key| world.put(&ann, &key.to_string(), "new"));
        world.cluster.run_for(SECOND);
        assert_eq!(
            ann.handle.context().entries.contains_key(&b"0"[..]),
            keys == 1
        );
        world.cut_off(&ann, &nodes[..5]);
        expect_unavailable(&mut world, &ann, "0");
        world.cluster.heal();
        world.cut_off(&ann, &nodes[..5]);
        world.expect(&ann, "0", Some("new"));
    }
}

#[test]
fn an_effect_is_not_seen_without_its_cause() {
    for (policy, is_causal) in [
        (trusted_writers(), true),
        (Policy::monotonic().faulty(1), false),
    ] {
        let mut world = World::new(1, 4, policy);
        let [ann, bob] = ["ann", "bob"].map(|name| world.user(name));
        world.expect(&bob, "effect", None);
        world.part_the_nodes();
        world.put(&ann, "cause", "1");
        world.cut_off(&ann, &[N1, N2]);
        world.put(&ann, "effect", "2");
        world.cut_off(&bob, &[N1, N2]);
        world.expect(&bob, "effect", Some("2"));
        if is_causal {
            expect_unavailable(&mut world, &bob, "cause");
        } else {
            world.expect(&bob, "cause", None);
        }
    }
}

#[test]
fn a_page_ends_before_a_key_that_one_of_its_rows_depends_on() {
    // With few keys the effect lists its cause, and with many a frontier stands for it.
    for keys in [1, 20] {
        let mut world = World::new(1, 7, trusted_writers());
        let [ann, bob] = ["ann", "bob"].map(|name| world.user(name));
        world.put(&ann, "0", "old");
        world.expect(&bob, "absent", None);
        world.cluster.run_for(SECOND);
        let nodes = world.cluster.nodes();
        world.cluster.partition(&nodes[..5], &nodes[5..]);
        (0..keys).for_each(|key| world.put(&ann, &key.to_string(), "new"));
        world.cluster.run_for(SECOND);
        world.cut_off(&ann, &nodes[..5]);
        world.cut_off(&bob, &nodes[..5]);
        world.put(&ann, "!", "effect");
        let page = world.cluster.run(bob.handle.scan(Span::ALL, 10)).unwrap();
        assert_eq!(page.rows, [(bytes("!"), bytes("effect"))]);
        let rest = bob.handle.scan(page.rest.unwrap(), 10);
        assert!(world.cluster.run(rest).is_err());
    }
}

#[test]
fn a_node_that_trickles_its_answers_cannot_hold_a_scan_past_its_timeout() {
    let mut world = World::new(1, 4, trusted_writers());
    let ann = world.user("ann");
    (0..30).for_each(|key| world.put(&ann, &key.to_string(), ""));
    world.cluster.run_for(SECOND);
    world.cluster.intercept(|message| {
        let (from, request) = (message.from, request_of(message));
        let Content::Reply {
            answer: Ok(reply), ..
        } = &mut message.content
        else {
            return Verdict::Deliver;
        };
        match request.filter(|_| from == N1.into()) {
            Some(CausalRequest::Read(_)) => {
                let mut listing: Listing = decode(reply).unwrap();
                let versions = listing.rows.values_mut().flatten();
                versions.for_each(|version| version.batch = Digest::default());
                *reply = encode(&listing);
                Verdict::Deliver
            }
            Some(CausalRequest::Fetch(_)) => {
                *reply = encode(&decode::<Vec<Batch>>(reply).unwrap()[..1]);
                Verdict::Delay(SECOND)
            }
            _ => Verdict::Deliver,
        }
    });
    let began = world.cluster.elapsed();
    assert_eq!(world.scan(&ann, Span::ALL, 100).len(), 30);
    assert!(world.cluster.elapsed() - began < 10 * SECOND);
}

#[test]
fn a_session_saves_however_many_old_contexts_a_move_brings() {
    let mut world = World::new(1, 4, trusted_writers());
    let credential = world.credential("ann");
    let old = |number| {
        let mut snapshot = ContextSnapshot {
            keyspace: world.keyspace,
            session: "default".into(),
            ..ContextSnapshot::default()
        };
        snapshot.context.time = Time(number);
        snapshot.sign(&credential)
    };
    let old: Vec<_> = (0..300).map(old).collect();
    for node in [N1, N2] {
        let link = world.cluster.node_link(node);
        for page in old.chunks(60) {
            let adopt = AdoptContexts {
                after: Bytes::new(),
                contexts: page.to_vec(),
            };
            let adopt = ask(&link, world.keyspace, node, adopt);
            world.cluster.run(adopt).unwrap();
        }
    }
    let ann = world.device(&credential);
    world.put(&ann, "key", "1");
    world.save(&ann);
}

#[test]
fn devices_that_save_at_once_are_all_resumed() {
    let mut world = World::new(1, 4, Policy::monotonic().faulty(1));
    let credential = world.credential("ann");
    let devices: Vec<_> = (0..40).map(|_| world.device(&credential)).collect();
    for (number, device) in devices.iter().enumerate() {
        world.put(device, &number.to_string(), "");
    }
    let save = |device: &Device| {
        let handle = device.handle.clone();
        let save = async move { handle.save_context().await };
        world.cluster.spawn(&device.client, save)
    };
    let saves: Vec<_> = devices.iter().map(save).collect();
    world
        .cluster
        .join(saves)
        .into_iter()
        .for_each(Result::unwrap);
    let next = world.device(&credential);
    world.expect(&next, "another key", None);
    let resumed = next.handle.context();
    // A device that had to merge the others' contexts first may have folded them.
    for (number, device) in devices.iter().enumerate() {
        let key = bytes(&number.to_string());
        assert!(resumed.entries.contains_key(&key) || !resumed.frontiers.is_empty());
        assert!(resumed.time >= device.handle.context().time);
    }
    let other = next.handle.session("other").unwrap();
    world.cluster.run(other.get(bytes("another key"))).unwrap();
    assert_eq!(other.context(), Context::default());
}

#[test]
fn a_reader_writes_back_what_one_node_has_and_saves_its_context() {
    let mut world = World::new(1, 4, trusted_writers());
    let ann = world.user("ann");
    let credential = world.cluster.issue_client("rea", &["read:notes"]);
    let reader = world.device(&credential);
    world.part_the_nodes();
    let now = world.cluster.now();
    let batch = world.sign(&ann, now, Context::default(), vec![write("key", "1")]);
    world.submit(&ann, N1, &batch).unwrap();
    world.expect(&reader, "key", Some("1"));
    world.save(&reader);
    world.cluster.crash(N1);
    let next = world.device(&credential);
    world.expect(&next, "key", Some("1"));
    let error = world.try_put(&next, "key", "2").unwrap_err();
    assert_eq!(error.kind(), ErrorKind::NotPermitted);
    assert!(!error.may_have_happened());
}

#[test]
fn a_crashed_session_is_rebuilt_from_all_nodes_or_at_a_risk() {
    let mut world = World::new(1, 3, Policy::causal());
    let credential = world.credential("ann");
    let crashed = world.device(&credential);
    world.cluster.partition(&[N1], &[N2, N3]);
    world.put(&crashed, "key", "unsaved");
    world.cluster.kill(&crashed.client);
    world.cluster.crash(N1);
    let next = world.device(&credential);
    let rebuild = |world: &mut World, from| world.cluster.run(next.handle.rebuild_context(from));
    let error = rebuild(&mut world, Rebuild::FromAllNodes).unwrap_err();
    assert!(error.to_string().contains("n1"), "{error}");
    rebuild(&mut world, Rebuild::FromAvailableNodes).unwrap();
    world.expect(&next, "key", None);
    world.cluster.heal();
    world.cluster.restart(N1);
    rebuild(&mut world, Rebuild::FromAllNodes).unwrap();
    world.cluster.crash(N1);
    world.expect(&next, "key", Some("unsaved"));
}

#[test]
fn a_reset_frees_a_session_whose_writes_were_lost() {
    let mut world = World::new(1, 3, Policy::causal());
    let credential = world.credential("ann");
    let ann = world.device(&credential);
    world.part_the_nodes();
    world.put(&ann, "key", "lost");
    world.save(&ann);
    world.cluster.crash(N1);
    let next = world.device(&credential);
    expect_unavailable(&mut world, &next, "key");
    world.cluster.run(next.handle.reset_context()).unwrap();
    let last = world.device(&credential);
    world.expect(&last, "key", None);
}

#[test]
fn a_failed_write_says_whether_it_may_have_happened() {
    let mut world = World::new(1, 4, trusted_writers());
    let ann = world.user("ann");
    world.put(&ann, "key", "1");
    for (down, in_doubt) in [(&[N2, N3, N4][..], true), (&[N1], false)] {
        down.iter().for_each(|&node| world.cluster.crash(node));
        let error = world.try_put(&ann, "key", "2").unwrap_err();
        assert_eq!(error.kind(), ErrorKind::Unavailable);
        assert_eq!(error.may_have_happened(), in_doubt);
        assert!(error.to_string().contains("n4"), "{error}");
    }
}

#[test]
fn wrong_clocks_lose_no_write() {
    for policy in [Policy::monotonic(), trusted_writers(), untrusted_writers()] {
        let mut world = World::new(1, 4, policy);
        let users = ["ann", "bob", "cyd"].map(|name| world.user(name));
        let everyone = world.cluster.nodes();
        for step in 0..7 {
            let cluster = &mut world.cluster;
            let now = [cluster.now() - HOUR, cluster.now() + HOUR][step % 2];
            match step {
                0 | 1 => cluster.set_clock(&users[step].client, now),
                2 => cluster.freeze_clock(&users[2].client),
                3 | 4 => cluster.set_clock(N1, now),
                5 => everyone.iter().for_each(|&it| cluster.freeze_clock(it)),
                _ => everyone.iter().for_each(|&it| cluster.set_clock(it, now)),
            }
            for (turn, user) in users.iter().enumerate() {
                world.cluster.run_for(SECOND);
                let value = format!("{step}.{turn}");
                world.put(user, "key", &value);
                world.expect(user, "key", Some(&value));
            }
        }
    }
}

#[test]
fn a_stamp_does_not_count_its_keys_writes() {
    let stamp_after = |writes: u64| {
        let mut world = World::new(writes, 4, trusted_writers());
        let ann = world.user("ann");
        (1..writes).for_each(|_| world.put(&ann, "key", ""));
        world.cluster.run_for(5 * SECOND - world.cluster.elapsed());
        world.expect(&ann, "other", None);
        let asked_at = world.cluster.now();
        world.put(&ann, "key", "");
        let time = world.listing(N1).rows[&b"key"[..]][0].stamp.time;
        time.since(asked_at)
    };
    assert_eq!(stamp_after(1), stamp_after(100));
}
