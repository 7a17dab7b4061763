//! Which later catalogs a client believes.

use quorate_protocol::catalog::{Attestation, Catalog, Change, Eviction, Proof, Style};
use quorate_protocol::identity::Authority;
use quorate_protocol::ids::{NodeId, Weight};
use quorate_protocol::policy::Policy;

use crate::world::World;

fn attest(proof: &mut Proof, world: &World, signers: impl IntoIterator<Item = u32>) {
    proof.record(&world.catalog);
    for node in signers.into_iter().map(NodeId) {
        assert!(proof.attest(&Attestation::new(
            &world.catalog,
            node,
            &world.node(node).key
        )));
    }
}

fn convinces(world: &World, trusted: &Catalog, signers: impl IntoIterator<Item = u32>) -> bool {
    let mut proof = Proof::default();
    attest(&mut proof, world, signers);
    proof.verify(trusted).as_ref() == Some(&world.catalog)
}

#[test]
fn a_connected_cluster_is_believed_on_most_of_its_weight() {
    for (nodes, enough) in [(1, 1), (2, 2), (3, 2), (4, 3), (5, 3)] {
        let mut world = World::new(nodes);
        let trusted = world.catalog.clone();
        world.create("later", Policy::quorum());
        assert!(convinces(&world, &trusted, 1..=enough) && !convinces(&world, &trusted, 1..enough));
    }
}

#[test]
fn weight_alone_does_not_outvote_the_tolerance() {
    let mut world = World::new(5);
    for from in [2, 3].map(NodeId) {
        world
            .apply(Change::TransferWeight {
                from,
                to: NodeId(1),
                weight: Weight(99),
            })
            .unwrap();
    }
    let trusted = world.catalog.clone();
    world.create("later", Policy::quorum());
    assert!(!convinces(&world, &trusted, [1]) && convinces(&world, &trusted, [1, 2]));
}

#[test]
fn an_epidemic_cluster_is_believed_on_more_keys_than_its_keyspaces_fear() {
    let mut world = World::with(5, Style::Epidemic, 0);
    let first = world.catalog.clone();
    world.create("vault", Policy::quorum().secret(3));
    assert!(!convinces(&world, &first, [1]) && convinces(&world, &first, [1, 2]));
    let second = world.catalog.clone();
    world.create("later", Policy::quorum());
    assert!(!convinces(&world, &second, [1, 2]) && convinces(&world, &second, [1, 2, 3]));
}

#[test]
fn a_lone_survivor_is_believed_only_with_the_roots_order() {
    let mut world = World::new(3);
    let (trusted, lost) = (world.catalog.clone(), [NodeId(2), NodeId(3)]);
    world.catalog = trusted
        .evict_by_order(&Eviction::new(&world.root, &lost))
        .unwrap();
    assert!(convinces(&world, &trusted, [1]));
    assert!(
        !convinces(&world, &trusted, [2, 3]),
        "the evicted no longer count"
    );

    world.catalog = trusted.evict(lost[0]).unwrap().evict(lost[1]).unwrap();
    assert!(!convinces(&world, &trusted, [1]));

    let impostor = Authority::from_credential(world.node(NodeId(1)));
    let mut forged = trusted.clone();
    forged.cluster = quorate_protocol::ids::Digest::of(&impostor.key().public().0);
    world.catalog = forged
        .evict_by_order(&Eviction::new(&impostor, &lost))
        .unwrap();
    world.catalog.cluster = trusted.cluster;
    assert!(!convinces(&world, &trusted, [1]));
}

#[test]
fn the_first_catalog_leads_to_the_last_after_every_member_is_replaced() {
    let mut world = World::new(3);
    let (first, mut proof) = (world.catalog.clone(), Proof::default());
    let mut attest_all = |world: &World| {
        attest(
            &mut proof,
            world,
            world.catalog.members.keys().map(|node| node.0),
        )
    };
    for node in 1..=3 {
        world.replace(NodeId(node), true).unwrap();
        attest_all(&world);
        while world.advance() {
            attest_all(&world);
        }
    }
    for keyspace in 0..20 {
        world.create(&format!("k{keyspace}"), Policy::quorum());
        attest_all(&world);
    }
    assert_eq!(proof.verify(&first).as_ref(), Some(&world.catalog));
    assert!(
        !convinces(&world, &first, 4..=6),
        "the newest catalog alone proves nothing"
    );
    let size = |proof: &Proof| quorate_protocol::codec::encode(proof).len();
    let newest = proof.since(quorate_protocol::ids::Epoch(world.catalog.epoch.0 - 20));
    assert!(
        size(&newest)
            < 2 * size(&proof.since(quorate_protocol::ids::Epoch(world.catalog.epoch.0 - 1)))
    );
}

#[test]
fn a_member_whose_word_is_needed_is_not_shut_out_at_once() {
    for (nodes, stolen, is_provable) in [(2, true, false), (2, false, true), (3, true, true)] {
        let mut world = World::new(nodes);
        let trusted = world.catalog.clone();
        world.replace(NodeId(1), stolen).unwrap();
        assert_eq!(trusted.check_provable(&world.catalog).is_ok(), is_provable);
        let staying = world.catalog.members.keys().map(|node| node.0);
        assert_eq!(convinces(&world, &trusted, staying), is_provable);
    }
}
