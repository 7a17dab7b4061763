//! Disks that are damaged, altered or rolled back.

use bytes::Bytes;
use quorate_engine::ErrorKind;
use quorate_protocol::catalog::Change;
use quorate_protocol::ids::{Digest, NodeId};
use quorate_protocol::policy::{CheckedPolicy, Layout, Policy, Spread};
use quorate_protocol::quorum::message::QuorumRequest;
use quorate_protocol::quorum::part::Shape;
use quorate_protocol::quorum::salvage;
use quorate_protocol::quorum::server::tables::{BLOBS, Body, ROWS, table_key};
use quorate_protocol::runtime::Table;
use quorate_protocol::runtime::propose;
use quorate_simulator::{Host, Verdict};

use crate::liar::pretend;
use crate::world::{SECOND, World, bytes, each_layout, ids, noise, policy, request_of};

/// Reads ask it first.
const VICTIM: NodeId = NodeId(1);

fn overwrite(world: &mut World, table: Table, key: &[u8], value: Bytes) {
    let key = table_key(world.keyspace, key);
    world.inspect(VICTIM, |step| step.storage.put(table, &key, value));
}

/// Section 6 of Herlihy and Tygar: the write and the read meet only at a node that is rolled back.
fn read_after_rollback(policy: CheckedPolicy) -> Option<Bytes> {
    let mut world = World::new(0, policy);
    let nodes = world.nodes();
    world.put("k", "a");
    world.settle();
    let writers = &nodes[..policy.write()];
    let turncoat = writers[writers.len() - 1];
    let snapshot = world.disk(turncoat).fork();
    world.reach_only(writers);
    world.put("k", "b");
    world.restore(turncoat, &snapshot);
    world.reach_only(&nodes[nodes.len() - policy.read()..]);
    world.get("k")
}

#[test]
fn a_rollback_deceives_only_quorums_that_overlap_too_little() {
    let too_small = Policy::quorum().faulty(1).read(3).write(3);
    assert!(too_small.check(5).is_err());
    assert_eq!(
        read_after_rollback(too_small.unchecked(5)),
        Some(bytes("a"))
    );
    each_layout(|policy| {
        assert_eq!(
            read_after_rollback(policy.faulty(1).check(5).unwrap()),
            Some(bytes("b"))
        )
    });
}

#[test]
fn a_garbage_collected_delete_cannot_be_replayed_to_life() {
    each_layout(|policy| {
        let mut world = World::on(5, policy.faulty(1));
        world.put("k", "secret of old");
        world.run_for(SECOND / 5);
        let snapshot = world.disk(VICTIM).fork();
        world.delete("k");
        world.settle();
        assert!(
            world
                .nodes()
                .into_iter()
                .all(|node| world.rows(node).is_empty())
        );
        world.run_for(15 * SECOND);
        world.restore(VICTIM, &snapshot);
        world.reach_only(&ids(1..=world.policy().read() as u32));
        assert_eq!(world.rows(VICTIM).len(), 1);
        assert_eq!(world.get("k"), None);
        assert!(world.scan().is_empty());
        world.stop_intercepting();
        world.settle();
        assert!(world.rows(VICTIM).is_empty());
    });
}

#[test]
fn a_delete_whose_tombstone_only_some_keep_cannot_be_replayed_to_life() {
    let mut world = World::on(4, Policy::quorum().faulty(1));
    world.put("k", "secret of old");
    let (_, value) = world.records(VICTIM, ROWS).pop().unwrap();
    world.delete("k");
    let (_, tombstone) = world.records(NodeId(2), ROWS).pop().unwrap();
    world.settle();
    assert!(world.rows(NodeId(4)).is_empty());
    world.reach_only(&ids(1..=4));
    overwrite(&mut world, ROWS, b"k", value);
    let key = table_key(world.keyspace, b"k");
    for node in ids([2, 3]) {
        world.inspect(node, |step| step.storage.put(ROWS, &key, tombstone.clone()));
    }
    assert_eq!(world.get("k"), None);
    assert!(world.scan().is_empty());
}

#[test]
fn peers_name_a_node_whose_watermarks_fall() {
    let mut world = World::on(4, Policy::quorum().faulty(1));
    let snapshot = world.disk(VICTIM).fork();
    world.delete("k");
    world.settle();
    world.restore(VICTIM, &snapshot);
    // It would otherwise catch up before it is next asked.
    world.intercept(|message| match message.from {
        Host::Node(VICTIM) if message.is_request() => Verdict::Drop,
        _ => Verdict::Deliver,
    });
    world.run_for(5 * SECOND);
    assert!(
        world
            .findings(NodeId(2))
            .contains("n1 showed an older state")
    );
}

#[test]
fn a_damaged_piece_is_passed_over_named_and_repaired() {
    each_layout(|policy| {
        let mut world = World::on(5, policy);
        let value = noise(0, 9000);
        world.put("k", &value);
        world.settle();
        let (number, piece) = world.records(VICTIM, BLOBS).pop().unwrap();
        overwrite(
            &mut world,
            BLOBS,
            &number,
            piece.iter().map(|byte| byte ^ 4).collect(),
        );
        assert_eq!(world.get("k"), Some(value));
        world.run_for(3 * SECOND);
        assert!(world.findings(VICTIM).contains("1 damaged records"));
        assert_eq!(world.records(VICTIM, BLOBS).pop().unwrap().1, piece);
    });
}

#[test]
fn a_piece_altered_with_its_checksums_is_passed_over_named_and_repaired() {
    each_layout(|policy| {
        let mut world = World::on(5, policy.faulty(1));
        let value = noise(0, 300);
        world.put("k", &value);
        world.settle();
        let mut own = world.rows(VICTIM).remove(&bytes("k")).unwrap();
        let stored = own.part.as_mut().unwrap();
        let Body::Inline(piece) = &mut stored.body else {
            panic!("a small piece is inline")
        };
        let good = std::mem::replace(piece, noise(1, piece.len()));
        if let Shape::Piece { hashes, .. } = &mut stored.shape {
            hashes[0] = Digest::of(piece);
        }
        overwrite(
            &mut world,
            ROWS,
            b"k",
            quorate_protocol::codec::encode(&own),
        );
        assert_eq!(world.get("k"), Some(value));
        world.run_for(3 * SECOND);
        assert!(
            world
                .findings(NodeId(3))
                .contains("n1 showed a wrong piece")
        );
        let repaired = world
            .rows(VICTIM)
            .remove(&bytes("k"))
            .unwrap()
            .part
            .unwrap();
        assert!(matches!(repaired.body, Body::Inline(piece) if piece == good));
    });
}

#[test]
fn a_row_moved_to_another_key_is_named_and_repaired() {
    let mut world = World::on(4, Policy::quorum().faulty(1));
    world.put("a", "first");
    world.put("b", "second");
    world.settle();
    let (_, newer) = world.records(VICTIM, ROWS).pop().unwrap();
    overwrite(&mut world, ROWS, b"a", newer);
    assert_eq!(world.get("a"), Some(bytes("first")));
    world.run_for(3 * SECOND);
    assert_eq!(
        world.rows(VICTIM)[&bytes("a")].row,
        world.rows(NodeId(2))[&bytes("a")].row
    );
    assert!(
        world
            .findings(NodeId(2))
            .contains("n1 showed a record that no client signed")
    );
}

#[test]
fn a_revoked_writer_cannot_write_through_a_byzantine_node() {
    let mut world = World::whole(0, 4, Policy::quorum().faulty(1));
    let credential = world.issue_client("thief", &["write:data"]);
    let client = world.client_as(credential);
    let thief = world.handle_of(&client);
    world
        .run(thief.put(bytes("k"), Some(bytes("honest"))))
        .unwrap();
    world.intercept(|message| {
        if message.to != VICTIM.into() && message.from != VICTIM.into() {
            pretend(message);
        }
        let is_decision = matches!(request_of(message), Some(QuorumRequest::Decide(_)));
        if is_decision && message.to != VICTIM.into() {
            Verdict::Drop
        } else {
            Verdict::Deliver
        }
    });
    world
        .run(thief.put(bytes("k"), Some(bytes("forged"))))
        .unwrap();
    world.run_for(SECOND / 10);
    world.stop_intercepting();
    let (admin, reader) = world.new_client();
    let (name, rights) = ("thief".into(), None);
    world
        .run(propose(&admin.link, Change::Revoke { name, rights }))
        .unwrap();
    for _ in 0..5 {
        assert_eq!(
            world.run(reader.get(bytes("k"))).unwrap(),
            Some(bytes("honest"))
        );
        world.run_for(SECOND);
    }
}

/// Two of the write quorum deny the put, and the other two cannot vouch for a revoked writer.
#[test]
fn revoking_a_writer_does_not_undo_its_acknowledged_put() {
    let mut world = World::whole(0, 5, Policy::quorum().faulty(2).read(4).write(4));
    world.put("k", "old");
    let credential = world.issue_client("writer", &["write:data"]);
    let client = world.client_as(credential);
    let (writer, host) = (world.handle_of(&client), client.host);
    world.intercept(move |message| {
        let is_decision = matches!(request_of(message), Some(QuorumRequest::Decide(_)));
        let is_between = |one: Host, node| {
            [(one, Host::Node(node)), (Host::Node(node), one)].contains(&(message.from, message.to))
        };
        if message.from == host && (is_decision || message.to == NodeId(5).into()) {
            return Verdict::Drop;
        }
        if is_between(host, NodeId(1)) || is_between(host, NodeId(2)) {
            pretend(message);
        }
        Verdict::Deliver
    });
    world
        .run(writer.put(bytes("k"), Some(bytes("new"))))
        .unwrap();
    let (admin, reader) = world.new_client();
    let (name, rights) = ("writer".into(), None);
    world
        .run(propose(&admin.link, Change::Revoke { name, rights }))
        .unwrap();
    // With fewer than 3b + 1 nodes, the read may fail.
    assert_ne!(
        world.run(reader.get(bytes("k"))).ok(),
        Some(Some(bytes("old")))
    );
}

#[test]
fn the_scrub_repairs_what_nobody_reads() {
    each_layout(|policy| {
        let mut world = World::on(5, policy);
        let rows = world.load(6, 3000);
        world.settle();
        let pieces = |world: &mut World| {
            let mut blobs: Vec<_> = world
                .records(VICTIM, BLOBS)
                .into_iter()
                .map(|(_, piece)| piece)
                .collect();
            blobs.sort();
            blobs
        };
        let (before, blobs) = (pieces(&mut world), world.records(VICTIM, BLOBS));
        overwrite(&mut world, BLOBS, &blobs[0].0, bytes("rot"));
        overwrite(&mut world, ROWS, b"row00004", bytes([0xff; 9]));
        world.run_for(30 * SECOND);
        let mut after = pieces(&mut world);
        // The piece of the row that could not be read is no longer referred to.
        after.dedup();
        assert!(after == before);
        world.crash(NodeId(2));
        assert_eq!(world.scan(), rows);
    });
}

#[test]
fn values_can_be_salvaged_from_as_many_disks_as_the_layout_needs() {
    let mut world = World::on(5, policy(Layout::Dispersed(3), Spread::Relayed));
    let mut rows = world.load(5, 2000);
    world.settle();
    world.delete("row00002");
    rows.remove(&bytes("row00002"));
    world.run_for(SECOND / 5);
    let entry = world.catalog().keyspaces[&world.keyspace].clone();
    let databases = ids([2, 4, 5])
        .into_iter()
        .map(|node| (node, world.database(node)));
    let storages: Vec<_> = databases
        .map(|(node, db)| (node, quorate_protocol::runtime::Storage::new((*db).clone())))
        .collect();
    let disks: Vec<_> = storages
        .iter()
        .map(|(node, storage)| (*node, storage))
        .collect();
    let mut found = Vec::new();
    let lost = salvage(&entry, &disks, &mut |key, _, value| {
        found.push((key, value));
        Ok(())
    });
    assert_eq!((lost.unwrap(), found), (0, rows.into_iter().collect()));
    let refuse = &mut |_, _, _| {
        Err(quorate_engine::Error::new(
            ErrorKind::Invalid,
            "too few disks",
        ))
    };
    assert_eq!(salvage(&entry, &disks[..2], refuse).unwrap(), 4);
}
