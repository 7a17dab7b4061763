//! Ways in which replicated stores are known to go wrong, each played in every layout.

use std::collections::BTreeMap;
use std::time::Duration;

use quorate_engine::ErrorKind;
use quorate_protocol::ids::NodeId;
use quorate_protocol::quorum::message::QuorumRequest;
use quorate_protocol::quorum::server::tables::{
    BLOBS, GC_QUEUE, INTENTS, MISSING_PARTS, ROWS, TRANSACTION_RECORDS,
};
use quorate_protocol::runtime::Swap;
use quorate_simulator::{Conditions, Host, Verdict};

use crate::world::{SECOND, World, bytes, each_layout, ids, noise, request_of};

const AWAY: NodeId = NodeId(1);

#[test]
fn a_key_deleted_while_a_node_is_away_stays_deleted() {
    each_layout(|policy| {
        for absence in [SECOND, 30 * SECOND] {
            let mut world = World::on(5, policy.clone());
            world.put("k", "old");
            world.settle();
            world.crash(AWAY);
            world.delete("k");
            world.run_for(absence);
            world.restart(AWAY);
            assert_eq!(world.get("k"), None);
            world.settle();
            assert!(world.rows(AWAY).is_empty() && world.scan().is_empty());
            let (client, late) = world.new_client();
            let long_ago = world.now() - 3600 * SECOND;
            world.set_clock(&client, long_ago);
            world.run(late.put(bytes("k"), Some(bytes("new")))).unwrap();
            assert_eq!(world.get("k"), Some(bytes("new")));
        }
    });
}

/// The journal holds about ten seconds of writes, so that is the cap that `times` multiplies.
fn a_peer_is_down_through(times: u32) {
    each_layout(|policy| {
        let mut world = World::on(5, policy);
        let mut expected = world.load(3, 2000);
        world.settle();
        world.crash(AWAY);
        let mut sizes = Vec::new();
        for number in 0..u64::from(times) * 10 {
            let (key, value) = (
                bytes(format!("row{:05}", number % 2)),
                noise(number + 9, 2000),
            );
            let old = expected.insert(key.clone(), value.clone());
            if number % 3 == 0 {
                let swapped =
                    world
                        .cluster
                        .run(world.handle.compare_and_swap(key, old, Some(value)));
                assert_eq!(swapped.unwrap(), Swap::Done);
            } else {
                world
                    .cluster
                    .run(world.handle.put(key, Some(value)))
                    .unwrap();
            }
            world.run_for(SECOND);
            let tables = [
                ROWS,
                BLOBS,
                INTENTS,
                TRANSACTION_RECORDS,
                MISSING_PARTS,
                GC_QUEUE,
            ];
            sizes.push(
                tables
                    .map(|table| world.records(NodeId(2), table).len())
                    .iter()
                    .sum::<usize>(),
            );
        }
        assert!(sizes.iter().all(|&records| records <= 25), "{sizes:?}");
        assert!(world.findings(NodeId(2)).contains("n1 lacks recent writes"));
        world.restart(AWAY);
        world.settle();
        world.crash(NodeId(2));
        assert_eq!(world.scan(), expected);
    });
}

#[test]
fn disk_use_is_bounded_while_a_peer_is_down() {
    a_peer_is_down_through(3);
}

#[test]
#[ignore = "takes minutes unless it is optimised"]
fn disk_use_is_bounded_through_a_hundred_journals() {
    a_peer_is_down_through(100);
}

#[test]
fn wrong_clocks_lose_no_write_and_block_none() {
    each_layout(|policy| {
        let mut world = World::on(5, policy);
        let writers = [(); 3].map(|()| world.new_client());
        let (now, hour) = (world.now(), 3600 * SECOND);
        world.set_clock(&writers[0].0, now + hour);
        world.freeze_clock(&writers[1].0);
        world.set_clock(NodeId(1), now + hour);
        world.freeze_clock(NodeId(2));
        for turn in 0..12 {
            world.set_clock(&writers[2].0, now - hour * turn);
            world.set_clock(NodeId(3), now - hour * turn);
            let value = (turn % 5 != 4).then(|| bytes(format!("turn {turn}")));
            let started = world.elapsed();
            world
                .run(writers[turn as usize % 3].1.put(bytes("k"), value.clone()))
                .unwrap();
            assert!(world.elapsed() - started < SECOND / 4);
            assert_eq!(world.get("k"), value);
            if turn % 4 == 0 {
                world.settle();
            }
        }
    });
}

#[test]
fn three_writers_reach_a_third_each_and_die() {
    each_layout(|policy| {
        for read_at_once in [true, false] {
            let mut world = World::on(6, policy.clone());
            let values: Vec<_> = (0..4).map(|seed| noise(seed, 5000)).collect();
            world.put("k", &values[3]);
            let writers = [(); 3].map(|()| world.new_client());
            let thirds: BTreeMap<Host, _> = (0..)
                .zip(&writers)
                .map(|(third, (client, _))| (client.host, ids([2 * third + 1, 2 * third + 2])))
                .collect();
            world.intercept(move |message| {
                match (thirds.get(&message.from), message.to, request_of(message)) {
                    (Some(third), Host::Node(node), Some(QuorumRequest::Prepare(_)))
                        if !third.contains(&node) =>
                    {
                        Verdict::Drop
                    }
                    _ => Verdict::Deliver,
                }
            });
            for ((client, handle), value) in writers.clone().into_iter().zip(values.clone()) {
                world.spawn(
                    &client,
                    async move { handle.put(bytes("k"), Some(value)).await },
                );
            }
            world.run_for(Duration::from_millis(50));
            writers.iter().for_each(|(client, _)| world.kill(client));
            assert!(
                world
                    .nodes()
                    .into_iter()
                    .all(|node| world.gauge(node, "undecided_writes") == 1)
            );
            if read_at_once {
                world.crash(NodeId(6));
                assert!(values.contains(&world.get("k").unwrap()));
                world.restart(NodeId(6));
            }
            world.settle();
            assert!(values.contains(&world.get("k").unwrap()));
        }
    });
}

#[test]
fn a_message_that_comes_again_has_no_second_effect() {
    each_layout(|policy| {
        let mut world = World::on(5, policy);
        world.set_conditions(Conditions {
            duplicate_rate: 1.0,
            lateness: 20 * SECOND,
            ..Conditions::PERFECT
        });
        for count in 0..6_u8 {
            let (old, new) = (
                count.checked_sub(1).map(|old| bytes([old])),
                Some(bytes([count])),
            );
            let swapped =
                world
                    .cluster
                    .run(world.handle.compare_and_swap(bytes("count"), old, new));
            assert_eq!(swapped.unwrap(), Swap::Done);
            world.put("gone", [count]);
            world.delete("gone");
        }
        world.set_conditions(Conditions::PERFECT);
        for second in 0..22 {
            if second % 4 == 0 {
                world.restart(NodeId(1 + second % 5));
            }
            world.run_for(SECOND);
            assert_eq!(world.scan(), [(bytes("count"), bytes([5]))].into());
        }
        world.settle();
    });
}

/// The case in which a plain retry would bring a value back after it was read and overwritten.
#[test]
fn a_put_that_another_client_finished_is_not_applied_again() {
    each_layout(|policy| {
        let mut world = World::on(5, policy);
        let (client, handle) = world.new_client();
        let host = client.host;
        world.intercept(move |message| match request_of(message) {
            Some(QuorumRequest::Prepare(_)) if message.to == host => Verdict::Drop,
            _ => Verdict::Deliver,
        });
        let slow = world.spawn(&client, async move {
            handle.put(bytes("k"), Some(bytes("slow"))).await
        });
        world.run_for(SECOND / 10);
        assert_eq!(world.get("k"), Some(bytes("slow")));
        world.put("k", "later");
        world.stop_intercepting();
        world.join([slow]).pop().unwrap().unwrap();
        assert_eq!(world.get("k"), Some(bytes("later")));
    });
}

#[test]
fn without_a_quorum_the_error_names_the_nodes() {
    let mut world = World::on(3, quorate_replication::Policy::quorum());
    world.crash(NodeId(1));
    world.crash(NodeId(3));
    let error = world
        .cluster
        .run(world.handle.put(bytes("k"), None))
        .unwrap_err();
    assert_eq!(
        (error.kind(), error.may_have_happened()),
        (ErrorKind::Unavailable, false)
    );
    assert!(world.elapsed() <= 10 * SECOND);
    let message = error.to_string();
    assert!(message.contains("n1 at") && message.contains("n3 at") && !message.contains("n2"));
}
