//! What calls and repair cost in messages, and what a keyspace costs in storage.

use std::cell::RefCell;
use std::rc::Rc;

use quorate_protocol::ids::NodeId;
use quorate_protocol::policy::{Layout, Policy, Spread};
use quorate_protocol::quorum::message::QuorumRequest;
use quorate_simulator::{Host, Message, Verdict};

use crate::world::{SECOND, World, bytes, each_layout, noise, policy, request_of};

/// The messages between hosts that `work` causes.
fn traffic(world: &mut World, work: impl FnOnce(&mut World)) -> Vec<Message> {
    let seen = Rc::new(RefCell::new(Vec::new()));
    let log = Rc::clone(&seen);
    world.intercept(move |message| {
        log.borrow_mut()
            .extend((message.from != message.to).then(|| message.clone()));
        Verdict::Deliver
    });
    work(world);
    world.stop_intercepting();
    seen.take()
}

fn is_from_client(message: &Message) -> bool {
    matches!(message.from, Host::Client(_))
}

#[test]
fn storage_comes_down_to_the_layout_once_all_have_caught_up() {
    for (layout, factor) in [
        (Layout::Dispersed(3), 5.0 / 3.0),
        (Layout::Fragments(3), 3.0),
        (Layout::Copies, 5.0),
    ] {
        let mut world = World::on(5, policy(layout, Spread::Relayed).read(3).write(3));
        let away = [NodeId(1), NodeId(4)];
        away.iter().for_each(|&node| world.crash(node));
        let rows = world.load(8, 64 << 10);
        assert_eq!(world.scan(), rows);
        away.iter().for_each(|&node| world.restart(node));
        world.settle();
        let stored: u64 = world
            .nodes()
            .into_iter()
            .map(|node| world.gauge(node, "stored_bytes"))
            .sum();
        let ratio = stored as f64 / f64::from(8 * (64 << 10)) / factor;
        assert!((0.99..1.01).contains(&ratio), "{layout}: {ratio}");
        world.crash(NodeId(2));
        world.crash(NodeId(3));
        assert_eq!(world.scan(), rows);
    }
}

#[test]
fn a_read_takes_one_round_trip_and_only_the_pieces_that_it_needs() {
    each_layout(|policy| {
        let mut world = World::on(5, policy);
        let value = noise(0, 60_000);
        world.put("k", &value);
        world.settle();
        let messages = traffic(&mut world, |world| assert_eq!(world.get("k"), Some(value)));
        let policy = world.policy();
        assert_eq!(
            messages
                .iter()
                .filter(|message| is_from_client(message))
                .count(),
            policy.read()
        );
        let replies = messages
            .iter()
            .filter(|message| matches!(message.to, Host::Client(_)));
        let received: usize = replies.map(Message::size_bytes).sum();
        let needed = 60_000.0 * policy.storage_factor() / 5.0 * policy.pieces_needed() as f64;
        assert!((received as f64) < needed + 1000.0, "{received} bytes");
    });
}

#[test]
fn a_direct_write_sends_each_node_only_its_piece() {
    let mut world = World::on(5, policy(Layout::Dispersed(3), Spread::Direct));
    let messages = traffic(&mut world, |world| world.put("k", noise(0, 90_000)));
    assert!(messages.iter().all(|message| message.size_bytes() < 30_500));
}

#[test]
fn concurrent_puts_share_one_round_trip() {
    let mut world = World::on(3, Policy::quorum());
    let (client, handle) = world.new_client();
    world.run(handle.put(bytes("warm"), None)).unwrap();
    world.run_for(SECOND / 10);
    let messages = traffic(&mut world, |world| {
        let put = |number: u8| {
            let handle = handle.clone();
            world.spawn(&client, async move {
                handle
                    .put(bytes([number]), Some(bytes([number])))
                    .await
                    .unwrap()
            })
        };
        let tasks: Vec<_> = (0..200).map(put).collect();
        world.join(tasks);
    });
    let requests = messages
        .iter()
        .filter(|message| is_from_client(message))
        .filter_map(request_of);
    let awaited: Vec<_> = requests
        .filter(|request| !matches!(request, QuorumRequest::Decide(_)))
        .collect();
    assert!(
        awaited.len() <= 2 * 3
            && awaited
                .iter()
                .all(|request| matches!(request, QuorumRequest::Prepare(_)))
    );
    assert_eq!(world.scan().len(), 200);
}

#[test]
fn repair_sends_little_more_than_what_is_missing() {
    for absence in [SECOND, 20 * SECOND] {
        let mut world = World::on(3, Policy::quorum());
        world.load(4000, 200);
        world.settle();
        world.crash(NodeId(3));
        world.put("row03999", "missed");
        world.run_for(absence);
        let messages = traffic(&mut world, |world| {
            world.restart(NodeId(3));
            world.run_for(3 * SECOND);
        });
        let sent: usize = messages.iter().map(Message::size_bytes).sum();
        assert!(sent < 4000 * 200 / 10, "{sent} bytes after {absence:?}");
        assert!(
            world.rows(NodeId(3))[&bytes("row03999")]
                .part
                .as_ref()
                .is_some_and(|part| part.size_bytes() == 6)
        );
    }
}
