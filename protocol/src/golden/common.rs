//! What every protocol shares: the catalog, the node's own requests, and the pieces of a value.

use bytes::Bytes;
use quorate_engine::Config;

use super::{Cluster, Frozen, Types, assert_verifies};
use crate::catalog::{Attestation, Catalog, Change, Eviction, FeatureLevel, Proof, Proposal};
use crate::codec::encode;
use crate::coding::Code;
use crate::ids::NodeId;
use crate::node::{GetRelease, GetStatus, NodeRequest, Renew, stored_catalog};
use crate::policy::{Layout, Policy};
use crate::runtime::{CatalogRequest, Propose, Refusal, Service, Since, Span, Storage};

/// The labels of frozen proposals, each made for the catalog that the one before it left.
const CHANGES: [&str; 15] = [
    "propose a key",
    "activate the key",
    "propose a second key",
    "activate the second key",
    "forget the first key",
    "revoke a certificate",
    "add a member",
    "join",
    "move a keyspace",
    "catch up",
    "transfer weight",
    "set an address",
    "drop a keyspace",
    "remove a member",
    "replace a stolen member",
];

#[test]
fn types() {
    Types::check("common", |types| {
        types.pin::<Service>("service");
        types.pin::<Refusal>("refusal");
        types.pin::<Span>("range of keys");
        types.pin::<NodeRequest>("request to a node");
        types.pin_reply::<GetStatus>("status of a node");
        types.pin::<CatalogRequest>("request for the catalog");
        types.pin_reply::<Since>("proof of a catalog");
        types.pin::<Attestation>("attestation");
        types.pin::<Catalog>("stored catalog");
        types.pin_made("catalog of a cluster", || Cluster::load().catalog);
        types.pin_reply::<Renew>("reply to a renewal or a proposal");
        types.pin_reply::<Propose>("reply to a renewal or a proposal");
        types.pin_reply::<GetRelease>("release of a node");
    });
}

#[test]
fn signatures() {
    let (cluster, mut frozen) = (Cluster::load(), Frozen::open("common-signed"));
    let Cluster { root, catalog, .. } = &cluster;
    frozen.same("id of the cluster", &root.cluster());
    frozen.same("digest of the catalog", &catalog.digest());

    // The frozen catalog holds a signed charter for each of these.
    for name in ["quorum", "counter", "causal", "voting", "secret"] {
        assert_verifies(name, cluster.keyspace(name), |entry| {
            catalog.check_charter(&entry, root).is_ok()
        });
    }

    let change = Change::CreateKeyspace {
        name: "new".to_owned(),
        policy: Policy::quorum().faulty(1).secret(3).write_secret(2),
    };
    let proposal = Proposal::new(catalog, change, 99, &cluster.client).unwrap();
    frozen.signed("proposal", &proposal, |it| it.verify(root).is_ok());
    let next = catalog.commit(&proposal, root).unwrap();
    frozen.same("digest of the catalog that it makes", &next.digest());

    let attestation = Attestation::new(catalog, Cluster::NODE, &cluster.node.key);
    frozen.signed("attestation", &attestation, |attestation| {
        let mut proof = Proof::default();
        proof.record(catalog);
        proof.attest(&attestation)
    });

    let eviction = Eviction::new(&cluster.authority, &[NodeId(2), NodeId(4)]);
    frozen.signed("eviction", &eviction, |it| it.is_sound(catalog.cluster));
}

/// Every member applies a change for itself, and all must reach the same digest.
#[test]
fn each_change_makes_the_catalog_that_it_made_in_a_release() {
    let (cluster, mut frozen) = (Cluster::load(), Frozen::open("catalog-changes"));
    let mut catalog = cluster.catalog.clone();
    for label in CHANGES {
        let proposal: Proposal = frozen.get(label);
        catalog = catalog.commit(&proposal, &cluster.root).expect(label);
        frozen.same(&format!("{label}, the catalog after it"), &catalog.digest());
    }
    let evicted = catalog.evict(NodeId(3)).unwrap();
    frozen.same("the catalog after an eviction", &evicted.digest());
}

#[test]
fn an_upgrade_makes_the_catalog_that_it_made_in_a_release() {
    let (cluster, mut frozen) = (Cluster::load(), Frozen::open("upgrade"));
    let Cluster { root, catalog, .. } = &cluster;
    let level = FeatureLevel::EXTENSIBLE;
    let proposal = Proposal::new(catalog, Change::Upgrade { level }, 99, &cluster.client).unwrap();
    frozen.signed("proposal", &proposal, |it| it.verify(root).is_ok());
    frozen.same(
        "the catalog after it",
        &catalog.commit(&proposal, root).unwrap(),
    );
}

#[test]
fn a_node_finds_its_catalog_under_the_keys_of_the_first_release() {
    let catalog = Cluster::load().catalog;
    let db = Config::new().temporary(true).open().unwrap();
    let (disk, mut frozen) = (db.keyspace("tables").unwrap(), Frozen::open("node-keys"));
    let mut put = |label, value: &[u8]| disk.insert(frozen.get::<Vec<u8>>(label), value).unwrap();
    let stored = || stored_catalog(&Storage::new(disk.clone()));
    put("catalog", &encode(&catalog));
    put("version", &[1]);
    assert_eq!(stored().unwrap().unwrap().digest(), catalog.digest());
    put("version", &[127]);
    assert!(stored().is_err(), "tables of an unknown version were read");
}

/// Another Reed-Solomon code would pass every round trip, and misread every stored piece.
#[test]
fn pieces() {
    let mut frozen = Frozen::open("pieces");
    for (name, layout, nodes) in [
        ("fragments 2", Layout::Fragments(2), 3),
        ("fragments 3", Layout::Fragments(3), 7),
        ("dispersed 1", Layout::Dispersed(1), 3),
        ("dispersed 2", Layout::Dispersed(2), 3),
        ("dispersed 3", Layout::Dispersed(3), 7),
        ("dispersed 4", Layout::Dispersed(4), 4),
        ("dispersed 40", Layout::Dispersed(40), 64),
    ] {
        for length in [0, 1, 211] {
            let value: Bytes = (0..length).map(|n: usize| (n * n + 7) as u8).collect();
            let code = Code::new(layout, nodes);
            let pieces = code.split(&value);
            frozen.same(&format!("{name} of {nodes}, {length} bytes"), &pieces);
            let last = pieces.into_iter().enumerate().skip(nodes - code.needed());
            assert_eq!(code.join(length, &last.collect::<Vec<_>>()), Some(value));
        }
    }
}
