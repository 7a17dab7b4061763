//! Changing a keyspace's nodes, with the real catalog, beside live traffic and under faults.

use quorate_engine::{ErrorKind, Result};
use quorate_protocol::catalog::Change;
use quorate_protocol::ids::NodeId;
use quorate_protocol::policy::{Layout, Policy, Spread};
use quorate_protocol::quorum::server::tables::{BLOBS, ROWS, TRANSACTION_RECORDS};
use quorate_protocol::runtime::Random;
use quorate_protocol::runtime::propose;
use quorate_simulator::{Nemesis, seeds};
use rand::seq::{IndexedRandom, SliceRandom};
use rand::{RngExt, SeedableRng};

use crate::workload::Workload;
use crate::world::{SECOND, World, bytes, each_layout, ids, policy};

fn change(world: &mut World, change: Change) -> Result<()> {
    let link = world.client().link;
    link.adopt(world.catalog());
    world.run(propose(&link, change)).map(drop)
}

fn move_to(world: &mut World, nodes: Vec<NodeId>) -> Result<()> {
    let keyspace = world.keyspace;
    change(world, Change::MoveKeyspace { keyspace, nodes })
}

/// Starts a successor with an empty disk. A `stolen` member is out of the catalog at once.
fn replace(world: &mut World, node: NodeId, stolen: bool) {
    let name = world.catalog().name_of(node);
    let credential = world.issue_node(&name);
    let (address, key) = (format!("{name}.invalid:7400"), credential.key.public());
    change(
        world,
        Change::ReplaceMember {
            node,
            address,
            key,
            stolen,
        },
    )
    .unwrap();
    let catalog = world.catalog();
    world.add_node(credential, catalog);
}

fn is_moving(world: &World) -> bool {
    world
        .catalog()
        .keyspaces
        .values()
        .any(|entry| entry.moving_to.is_some())
}

fn await_move(world: &mut World) {
    let deadline = world.elapsed() + 120 * SECOND;
    while is_moving(world) {
        assert!(
            world.elapsed() < deadline,
            "the move does not end: {:?}",
            world.catalog().keyspaces
        );
        world.run_for(SECOND / 2);
        if world.policy().faulty() > 0 {
            world.cluster.run(world.handle.resolve_abandoned()).ok();
        }
    }
}

#[test]
fn replacing_every_node_in_turn_loses_nothing() {
    each_layout(|policy| {
        let mut world = World::whole(0, 5, policy);
        let mut rows = world.load(10, 2000);
        for node in ids(1..=5) {
            world.crash(node);
            replace(&mut world, node, false);
            let key = format!("during {node}");
            world.put(&key, &key);
            rows.insert(bytes(&key), bytes(&key));
            await_move(&mut world);
            assert_eq!(world.get(&key), Some(bytes(&key)));
        }
        assert_eq!(world.hosts(), ids(6..=10));
        world.settle();
        world.crash(NodeId(6));
        assert_eq!(world.scan(), rows);
    });
}

#[test]
fn a_move_cuts_values_anew_and_empties_the_nodes_that_it_leaves() {
    each_layout(|policy| {
        let mut world = World::whole(0, 7, policy.on(["n1", "n2", "n3", "n4", "n5"]));
        let rows = world.load(10, 6000);
        world.run_for(15 * SECOND);
        move_to(&mut world, ids(2..=7)).unwrap();
        await_move(&mut world);
        world.settle();
        assert!(
            [ROWS, BLOBS, TRANSACTION_RECORDS]
                .into_iter()
                .all(|table| world.records(NodeId(1), table).is_empty())
        );
        let stored: u64 = ids(2..=7)
            .into_iter()
            .map(|node| world.gauge(node, "stored_bytes"))
            .sum();
        assert!((stored as f64) < 60_000.0 * 1.02 * world.policy().storage_factor());
        let read = world.policy().read() as u32;
        for quorum in [ids(2..2 + read), ids(8 - read..8)] {
            world.reach_only(&quorum);
            assert_eq!(world.scan(), rows);
        }
    });
}

#[test]
fn a_wiped_node_makes_a_write_unavailable_and_never_absent() {
    each_layout(|policy| {
        let mut world = World::whole(0, 5, policy);
        let written = world.policy().write() as u32;
        world.reach_only(&ids(1..=written));
        world.put("k", "only here");
        world.crash(NodeId(1));
        let cut_off = ids(2..=written);
        world.intercept(move |message| {
            if cut_off.iter().any(|&node| message.to == node.into()) {
                crate::world::refuse(message);
            }
            quorate_simulator::Verdict::Deliver
        });
        replace(&mut world, NodeId(1), true);
        assert_eq!(
            world.try_get("k").unwrap_err().kind(),
            ErrorKind::Unavailable
        );
        assert!(
            world.catalog().keyspaces[&world.keyspace]
                .moving_to
                .is_some()
        );
        world.stop_intercepting();
        await_move(&mut world);
        assert_eq!(world.get("k"), Some(bytes("only here")));
    });
}

#[test]
fn a_keyspace_that_writes_to_all_nodes_can_lose_one() {
    for policy in [
        Policy::quorum().read(1).write(3),
        Policy::quorum().faulty(1),
    ] {
        let mut world = World::whole(0, 3, policy);
        world.put("k", "before");
        world.crash(NodeId(3));
        let hasty = world.handle.with_timeout(SECOND);
        assert!(world.run(hasty.put(bytes("other"), None)).is_err());
        replace(&mut world, NodeId(3), true);
        await_move(&mut world);
        assert_eq!(world.get("k"), Some(bytes("before")));
        world.put("k", "after");
        world.settle();
    }
}

#[test]
fn a_transaction_does_not_commit_on_a_value_deleted_before_a_move() {
    let mut world = World::whole(0, 6, Policy::quorum().on(["n1", "n2", "n3"]));
    world.put("k", "old");
    let mut transaction = world.handle.begin();
    let read = world.run(transaction.get(bytes("k"))).unwrap();
    transaction.put(bytes("k"), read);
    world.delete("k");
    world.settle();
    world.crash(NodeId(1));
    move_to(&mut world, ids(4..=6)).unwrap();
    await_move(&mut world);
    assert_eq!(
        world.run(transaction.commit()).unwrap_err().kind(),
        ErrorKind::Conflict
    );
}

#[test]
fn a_node_that_slept_through_leaving_and_returning_keeps_no_deleted_key() {
    let mut world = World::whole(0, 6, Policy::quorum().on(["n1", "n2", "n3"]));
    world.put("k", "old");
    world.settle();
    world.crash(NodeId(1));
    move_to(&mut world, ids(2..=4)).unwrap();
    await_move(&mut world);
    world.delete("k");
    world.settle();
    move_to(&mut world, ids(1..=3)).unwrap();
    world.run_for(15 * SECOND);
    world.restart(NodeId(1));
    await_move(&mut world);
    assert!(world.rows(NodeId(1)).is_empty());
}

#[test]
fn values_that_had_no_pieces_are_cut_when_a_move_gives_them_some() {
    let mut world = World::whole(
        0,
        5,
        policy(Layout::Fragments(3), Spread::Relayed).on(["n1", "n2", "n3"]),
    );
    world.load(1, 5000);
    world.settle();
    move_to(&mut world, ids(1..=5)).unwrap();
    await_move(&mut world);
    world.settle();
    assert_eq!(world.gauge(NodeId(1), "stored_bytes"), 3000);
}

#[test]
fn a_dropped_keyspace_is_deleted() {
    let mut world = World::whole(0, 3, Policy::quorum());
    world.load(5, 2000);
    let keyspace = world.keyspace;
    change(&mut world, Change::DropKeyspace { keyspace }).unwrap();
    world.run_for(2 * SECOND);
    for node in world.nodes() {
        assert!(
            [ROWS, BLOBS, TRANSACTION_RECORDS]
                .into_iter()
                .all(|table| world.records(node, table).is_empty())
        );
    }
    assert_eq!(
        world.try_get("row00001").unwrap_err().kind(),
        ErrorKind::NotFound
    );
}

/// Moves are redirected, called off and cut short by crashes, while clients run and die.
#[test]
fn overlapping_moves_keep_every_promise() {
    seeds("overlapping_moves", 2, |seed| {
        let random = &mut Random::seed_from_u64(seed);
        let layout =
            [Layout::Copies, Layout::Fragments(3), Layout::Dispersed(2)][seed as usize % 3];
        let spread = *[Spread::Relayed, Spread::Direct].choose(random).unwrap();
        let policy = policy(layout, spread).faulty(usize::from(random.random_bool(0.25)));
        let mut world = World::whole(seed, 6, policy.on(["n1", "n2", "n3", "n4"]));
        let mut workload = Workload::start(&mut world);
        for _ in 0..4 {
            let mut nodes = world.nodes();
            nodes.shuffle(random);
            nodes.truncate(random.random_range(3..=5));
            if random.random_bool(0.2) {
                nodes = world.catalog().keyspaces[&world.keyspace].nodes.clone();
            }
            // A change that cannot commit just now fails cleanly, or commits later.
            let (admin, keyspace) = (world.client(), world.keyspace);
            let link = admin.link.clone();
            link.adopt(world.catalog());
            world.spawn(&admin, async move {
                propose(&link, Change::MoveKeyspace { keyspace, nodes }).await
            });
            world.unleash(Nemesis {
                max_down: 1,
                pause: SECOND / 2,
                ..Nemesis::default()
            });
            workload.run(&mut world, SECOND, 5);
            world.calm();
            workload.run(&mut world, SECOND * random.random_range(0..4), 5);
        }
        let (_, progress) = workload.finish(&mut world).unwrap();
        progress.unwrap();
        await_move(&mut world);

        world.settle();
    });
}
