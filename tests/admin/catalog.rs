//! The catalog's rules, one change at a time and in random orders.

use std::collections::BTreeSet;

use quorate::ErrorKind::{Conflict, Invalid, NotPermitted, TooLarge};
use quorate_protocol::catalog::{
    Catalog, Change, Eviction, Outcome, Proposal, Standing, Style, check_address,
};
use quorate_protocol::codec::{decode, encode};
use quorate_protocol::identity::{Authority, Terms, simulation};
use quorate_protocol::ids::{NodeId, Weight};
use quorate_protocol::policy::{Layout, Policy};
use quorate_simulator::seeds;
use rand::RngExt;
use rand::seq::IndexedRandom;

use crate::world::{NOW, World, assert_fails, in_days, rights};

const N1: NodeId = NodeId(1);
const N2: NodeId = NodeId(2);
const N3: NodeId = NodeId(3);

#[test]
fn an_added_member_has_no_vote_and_no_data_until_it_has_started() {
    let mut world = World::new(3);
    let n4 = world.add("n4").unwrap();
    assert_eq!(world.catalog.voters().count(), 3);
    world.report(n4, Change::Joined).unwrap();
    assert_eq!(
        (world.catalog.voters().count(), world.nodes_of("default")),
        (4, vec![1, 2, 3])
    );
    world.settle();
    assert_eq!(world.nodes_of("default"), [1, 2, 3, 4]);
}

#[test]
fn a_successor_takes_the_old_members_position_and_weight() {
    let mut world = World::new(3);
    world.create("pieces", Policy::quorum().layout(Layout::Dispersed(2)));
    world
        .apply(Change::TransferWeight {
            from: N1,
            to: N2,
            weight: Weight(30),
        })
        .unwrap();
    let successor = world.replace(N2, false).unwrap();
    world
        .catalog
        .check_admitted(&world.node(N2).principal)
        .unwrap();
    world.settle();
    assert_eq!(world.nodes_of("pieces"), [1, 4, 3]);
    assert_eq!(world.catalog.members[&successor].weight, Weight(130));
    assert_fails(
        world.catalog.check_admitted(&world.node(N2).principal),
        NotPermitted,
        "removed",
    );
}

#[test]
fn a_stolen_member_is_shut_out_at_once_and_its_key_never_returns() {
    let mut world = World::new(3);
    world.replace(N2, true).unwrap();
    assert_fails(world.report(N2, Change::Joined), NotPermitted, "removed");
    let (name, address, key) = ("n9".into(), "n9:1".into(), world.node(N2).key.public());
    assert_fails(
        world.apply(Change::AddMember { name, address, key }),
        Invalid,
        "no member has had",
    );
}

#[test]
fn a_member_that_a_keyspace_cannot_spare_is_not_removed() {
    let mut world = World::new(3);
    world.create("placed", Policy::quorum().on(["n1"]));
    world.create("wide", Policy::quorum().layout(Layout::Dispersed(3)));
    assert_fails(
        world.apply(Change::RemoveMember { node: N1 }),
        Invalid,
        "keyspace move placed",
    );
    assert_fails(
        world.apply(Change::RemoveMember { node: N3 }),
        Invalid,
        "wide cannot be kept on 2",
    );
    assert!(
        World::new(1)
            .apply(Change::RemoveMember { node: N1 })
            .is_err()
    );
}

#[test]
fn a_report_on_an_earlier_move_does_not_count_for_a_later_one() {
    let mut world = World::new(3);
    let keyspace = world.create("small", Policy::quorum().on(["n1"]));
    world
        .apply(Change::MoveKeyspace {
            keyspace,
            nodes: vec![N2],
        })
        .unwrap();
    let since = world.catalog.epoch;
    for node in [N1, N2] {
        world
            .apply(Change::MoveKeyspace {
                keyspace,
                nodes: vec![node],
            })
            .unwrap();
    }
    assert_fails(
        world.report(N2, Change::CaughtUp { keyspace, since }),
        Invalid,
        "no move awaits",
    );
    assert_eq!(world.nodes_of("small"), [1]);
}

#[test]
fn each_change_takes_its_own_right() {
    let mut world = World::new(3);
    let owner = world.issue(&Terms::client(
        "owner",
        rights(&["admin:mine", "write:*"]),
        in_days(1),
    ));
    let create = |name: &str| Change::CreateKeyspace {
        name: name.into(),
        policy: Policy::quorum(),
    };
    world
        .catalog
        .apply(&create("mine"), &owner.principal)
        .unwrap();
    let revoke = Change::Revoke {
        name: "admin".into(),
        rights: None,
    };
    for change in [create("yours"), Change::RemoveMember { node: N1 }, revoke] {
        for author in [&owner, world.node(N2)] {
            assert_fails(
                world.catalog.apply(&change, &author.principal),
                NotPermitted,
                "lacks the right admin",
            );
        }
    }
    assert_fails(
        world.catalog.apply(&Change::Joined, &world.admin.principal),
        NotPermitted,
        "only a member",
    );
}

#[test]
fn revoking_a_delegate_revokes_its_clients_but_not_its_nodes() {
    let mut world = World::new(1);
    let deputy =
        Authority::from_credential(&world.issue(&Terms::administrator("deputy", in_days(9))));
    let mut issue = |terms| {
        deputy
            .issue(&terms, &mut world.random, NOW)
            .unwrap()
            .principal
    };
    let client = issue(Terms::client("app", rights(&["read:*"]), in_days(9)));
    let node = issue(Terms::node("n2", in_days(9)));
    world
        .apply(Change::AddMember {
            name: "n2".into(),
            address: "n2:1".into(),
            key: node.key,
        })
        .unwrap();
    world
        .apply(Change::Revoke {
            name: "deputy".into(),
            rights: None,
        })
        .unwrap();
    assert_fails(
        world.catalog.admits(&client, NOW),
        NotPermitted,
        "comes from deputy, which is revoked",
    );
    world.catalog.admits(&node, NOW).unwrap();
    assert_fails(
        world.apply(Change::Revoke {
            name: "admin".into(),
            rights: None,
        }),
        Invalid,
        "asks for it",
    );
}

#[test]
fn a_revocation_must_reach_the_readers_of_keyspaces_with_faulty_nodes() {
    let mut world = World::new(4);
    let guarded = world.create("guarded", Policy::quorum().faulty(1));
    let plain = world.create("plain", Policy::quorum());
    world
        .apply(Change::Revoke {
            name: "app".into(),
            rights: None,
        })
        .unwrap();
    let is_changed = |id| world.catalog.keyspaces[&id].changed == world.catalog.epoch;
    assert!(is_changed(guarded) && !is_changed(plain));
}

#[test]
fn a_proposal_applies_once_and_the_catalog_tells_its_fate() {
    let world = World::new(3);
    let change = Change::TransferWeight {
        from: N1,
        to: N2,
        weight: Weight(1),
    };
    let [first, twin] = [1, 2]
        .map(|nonce| Proposal::new(&world.catalog, change.clone(), nonce, &world.admin).unwrap());
    assert_eq!(world.catalog.outcome(&first), Outcome::Pending);
    let next = world.catalog.commit(&first, world.root.root()).unwrap();
    assert_eq!(
        [next.outcome(&first), next.outcome(&twin)],
        [Outcome::Committed, Outcome::Overtaken]
    );
    assert_fails(
        next.commit(&first, world.root.root()),
        Conflict,
        "changed in the meantime",
    );

    let mut altered = twin;
    altered.base = next.epoch;
    assert_fails(
        next.commit(&altered, world.root.root()),
        NotPermitted,
        "did not sign",
    );
}

#[test]
fn only_the_root_evicts() {
    let world = World::new(3);
    let by_admin = Eviction::new(&Authority::from_credential(&world.admin), &[N3]);
    assert_fails(
        world.catalog.evict_by_order(&by_admin),
        NotPermitted,
        "root",
    );
    let order = Eviction::new(&world.root, &[N3]);
    let next = world.catalog.evict_by_order(&order).unwrap();
    assert!(next.former.contains_key(&N3) && next.evict_by_order(&order).is_err());
}

#[test]
fn the_sixty_fifth_member_is_refused() {
    simulation::use_cheap_signatures();
    assert_fails(World::new(64).add("n65"), TooLarge, "at most 64");
}

#[test]
fn addresses_are_names_or_ip_addresses_with_a_port() {
    for good in [
        "db1.example.com:7400",
        "192.0.2.1:1",
        "[::1]:65535",
        "localhost:80",
    ] {
        check_address(good).unwrap();
    }
    for bad in [
        "",
        "db1",
        "db1:",
        ":7400",
        "db1:0",
        "db1:65536",
        "db1:+80",
        "::1:7400",
        "[db1]:1",
        "a b:1",
        "a\":1",
    ] {
        assert_fails(check_address(bad), Invalid, "not an address");
    }
}

fn random_change(world: &mut World, step: usize) {
    let nodes: Vec<_> = world
        .catalog
        .members
        .keys()
        .chain(world.catalog.former.keys())
        .copied()
        .collect();
    let keyspaces: Vec<_> = world.catalog.keyspaces.keys().copied().collect();
    let random = &mut world.random;
    let (node, other) = (
        *nodes.choose(random).unwrap(),
        *nodes.choose(random).unwrap(),
    );
    let (keyspace, weight) = (
        *keyspaces.choose(random).unwrap(),
        Weight(random.random_range(1..=100)),
    );
    let _refusals_are_fine = match random.random_range(0..14) {
        0 | 1 => world.add(&format!("x{step}")).map(drop),
        2 | 3 => world.replace(node, step.is_multiple_of(2)).map(drop),
        4 => world.apply(Change::RemoveMember { node }),
        5 => world.apply(Change::TransferWeight {
            from: node,
            to: other,
            weight,
        }),
        6 => world.apply(Change::MoveKeyspace {
            keyspace,
            nodes: vec![node, other],
        }),
        7 => world.catalog.evict(node).map(|next| world.catalog = next),
        _ => {
            world.advance();
            Ok(())
        }
    };
}

#[test]
fn any_order_of_changes_keeps_the_catalog_sound() {
    simulation::use_cheap_signatures();
    seeds("any_order_of_changes", 100, |seed| {
        let mut world = World::with(4, Style::Connected, seed);
        world.create("pieces", Policy::quorum().layout(Layout::Dispersed(2)));
        world.create("votes", Policy::voting().secret(2));
        world.create("placed", Policy::causal().on(["n1", "n2"]));
        let mut gone = BTreeSet::new();
        for step in 0..40 {
            random_change(&mut world, step);
            let catalog = &world.catalog;
            gone.extend(catalog.former.keys().copied());
            assert!(
                catalog.members.keys().all(|node| !gone.contains(node)),
                "a removed member is back"
            );
            assert!(catalog.voters().next().is_some());
            assert!(
                catalog
                    .voters()
                    .all(|(_, member)| member.standing == Standing::Active)
            );
            for entry in catalog
                .keyspaces
                .values()
                .filter(|entry| !entry.is_voting())
            {
                assert_eq!(
                    entry.nodes.iter().collect::<BTreeSet<_>>().len(),
                    entry.policy.nodes()
                );
            }
        }
        assert_eq!(
            decode::<Catalog>(&encode(&world.catalog)).unwrap(),
            world.catalog
        );
        world.settle();
        let catalog = &world.catalog;
        let has_gap = |nodes: &[NodeId]| nodes.iter().any(|node| gone.contains(node));
        let waits_for_a_replacement = catalog
            .keyspaces
            .values()
            .any(|entry| has_gap(entry.destination()));
        assert!(
            catalog.is_settled() || waits_for_a_replacement,
            "{catalog:#?}"
        );
    });
}
