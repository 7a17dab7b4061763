//! Raising the feature level, and what members and clients of other releases meet.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use quorate::ErrorKind::{Conflict, Invalid, NotPermitted, Unavailable, Unsupported};
use quorate::Result;
use quorate_protocol::catalog::{Attestation, Catalog, Change, FeatureLevel, Proof, Proposal};
use quorate_protocol::codec::{decode, encode};
use quorate_protocol::health::{Health, Survey, upgrade};
use quorate_protocol::ids::{Digest, NodeId};
use quorate_protocol::node::{NodeRequest, stored_catalog};
use quorate_protocol::quorum;
use quorate_protocol::runtime::{CatalogRequest, Link, Refusal, Service, Table, propose};
use quorate_protocol::secrecy::Keyring;
use quorate_protocol::voting::batch::Entry;
use quorate_protocol::voting::message::PeerMessage;
use quorate_simulator::{Cluster, Content, Nemesis, Verdict, seeds};

use crate::world::{World, assert_fails};

const FIRST: FeatureLevel = FeatureLevel::FIRST;
const HIGHEST: FeatureLevel = FeatureLevel::HIGHEST;
const LATER: FeatureLevel = FeatureLevel(HIGHEST.0 + 1);
const SECOND: Duration = Duration::from_secs(1);

fn at_the_first_level(seed: u64) -> Cluster {
    Cluster::builder(seed).nodes(4).level(FIRST).build()
}

fn raise(cluster: &mut Cluster) -> Result<FeatureLevel> {
    let link = cluster.client().link;
    cluster.run(upgrade(&link, false))
}

fn default_keyspace(link: &Link) -> quorum::Handle {
    let id = link.catalog().keyspace_named("default").unwrap().id;
    quorum::Handle::new(link.clone(), id, Keyring::default())
}

/// Has these members refuse to name their release, as those of the first release do.
fn run_the_first_release(cluster: &mut Cluster, old: &'static [u32]) {
    cluster.intercept(move |message| {
        if old.iter().any(|&node| message.from == NodeId(node).into())
            && let Content::Reply { request, answer } = &mut message.content
            && request.service == Service::Node
            && matches!(decode(&request.body), Ok(NodeRequest::GetRelease(_)))
        {
            *answer = Err(Refusal::Invalid("the request cannot be decoded".into()));
        }
        Verdict::Deliver
    });
}

const NODE_TABLE: Table = Table::new(Service::Node, 0);

fn tables_version(cluster: &mut Cluster, node: NodeId) -> FeatureLevel {
    let stored = cluster.inspect(node, |step| step.storage.load(NODE_TABLE, b"version"));
    stored.unwrap().unwrap()
}

#[test]
fn the_level_rises_on_every_member_and_outlasts_a_restart() {
    let mut cluster = at_the_first_level(0);
    let link = cluster.client().link;
    assert_eq!(cluster.run(upgrade(&link, true)).unwrap(), HIGHEST);
    cluster.run_for(SECOND);
    assert_eq!(cluster.catalog().level(), FIRST, "a dry run changed it");
    assert_eq!(tables_version(&mut cluster, NodeId(1)), FIRST);

    assert_eq!(raise(&mut cluster).unwrap(), HIGHEST);
    cluster.run_for(SECOND);
    let epoch = cluster.catalog().epoch;
    for node in cluster.nodes() {
        cluster.restart(node);
        assert_eq!(cluster.node_link(node).catalog().level(), HIGHEST);
        assert_eq!(tables_version(&mut cluster, node), HIGHEST);
    }
    assert_eq!(raise(&mut cluster).unwrap(), HIGHEST);
    assert_eq!(cluster.catalog().epoch, epoch, "it was raised twice");
}

#[test]
fn old_and_silent_members_are_named_and_hold_the_level_down() {
    let mut cluster = at_the_first_level(0);
    run_the_first_release(&mut cluster, &[2, 4]);
    assert_fails(
        raise(&mut cluster),
        Unavailable,
        "release: n2 (0.1.0), n4 (0.1.0)",
    );
    assert!(
        cluster.elapsed() < SECOND,
        "waiting cannot help an old member"
    );

    cluster.stop_intercepting();
    cluster.crash(NodeId(3));
    assert_fails(raise(&mut cluster), Unavailable, "no answer came: n3");
    assert!(cluster.elapsed() < 12 * SECOND, "it outlasted its timeout");
    assert_eq!(cluster.catalog().level(), FIRST);
}

#[test]
fn members_need_not_be_up_together() {
    let mut cluster = at_the_first_level(0);
    cluster.crash(NodeId(1));
    let client = cluster.client();
    let link = client.link.clone();
    let task = cluster.spawn(&client, async move { upgrade(&link, false).await });
    cluster.run_for(2 * SECOND);
    cluster.crash(NodeId(2));
    cluster.restart(NodeId(1));
    assert_eq!(cluster.join([task]).remove(0).unwrap(), HIGHEST);
}

#[test]
fn nothing_is_proposed_while_a_connected_cluster_cannot_vote() {
    let mut cluster = at_the_first_level(0);
    let (first, second) = ([1, 2].map(NodeId), [3, 4].map(NodeId));
    second.into_iter().for_each(|node| cluster.crash(node));
    let client = cluster.client();
    let link = client.link.clone();
    let task = cluster.spawn(&client, async move { upgrade(&link, false).await });
    cluster.run_for(2 * SECOND);
    first.into_iter().for_each(|node| cluster.crash(node));
    second.into_iter().for_each(|node| cluster.restart(node));
    assert_fails(
        cluster.join([task]).remove(0),
        Unavailable,
        "no answer came: n1, n2",
    );
    assert_eq!(
        second.map(|node| tables_version(&mut cluster, node)),
        [FIRST; 2]
    );
}

#[test]
fn a_node_that_holds_an_undecided_upgrade_says_so_and_is_too_new_for_the_first_release() {
    let mut cluster = Cluster::builder(0).nodes(4).epidemic().level(FIRST).build();
    let (holders, absent) = ([1, 2].map(NodeId), [3, 4].map(NodeId));
    cluster.partition(&holders, &absent);
    let error = raise(&mut cluster).unwrap_err();
    assert!(error.may_have_happened() && error.to_string().contains("keep every member"));
    assert_eq!(cluster.catalog().level(), FIRST);
    let link = cluster.client().link;
    let is_told = |cluster: &mut Cluster| {
        let status = cluster.run(Survey::take(&link)).unwrap().status();
        status
            .concerns
            .iter()
            .any(|it| it.message.contains("can no longer go back"))
    };
    assert!(is_told(&mut cluster));
    for node in holders {
        cluster.restart(node);
        assert_eq!(tables_version(&mut cluster, node), HIGHEST);
    }

    cluster.heal();
    cluster.run_for(20 * SECOND);
    assert_eq!(cluster.catalog().level(), HIGHEST);
    assert!(!is_told(&mut cluster));
}

#[test]
fn a_client_verifies_the_catalog_of_a_later_level_with_fields_that_it_does_not_know() {
    let mut world = World::new(3);
    let trusted = world.catalog.clone();
    world.apply(Change::Upgrade { level: LATER }).unwrap();
    // After the cluster, the epoch, and the tag, level and style of its features.
    const EXTENSIONS_AT: usize = 32 + 1 + 3;
    let mut signed = encode(&world.catalog).to_vec();
    let of_keyspace_1 = [1, 2, 1, 7, 3, b't', b't', b'l'];
    assert!(
        signed
            .splice(EXTENSIONS_AT..=EXTENSIONS_AT, of_keyspace_1)
            .eq([0])
    );
    let later: Catalog = decode(&signed).unwrap();
    assert_eq!(later.digest(), Digest::of_parts("catalog", &[&signed]));

    let mut proof = Proof::default();
    proof.record(&later);
    for node in [1, 2].map(NodeId) {
        assert!(proof.attest(&Attestation::new(&later, node, &world.node(node).key)));
    }
    let received: Proof = decode(&encode(&proof)).unwrap();
    assert_eq!(received.verify(&trusted), Some(later));
}

#[test]
fn a_member_that_is_added_after_the_check_stops_the_upgrade() {
    let mut cluster = at_the_first_level(0);
    let (client, other) = (cluster.client(), cluster.client());
    let (host, link) = (client.host, client.link.clone());
    cluster.intercept(move |message| match &message.content {
        Content::Request(request)
            if message.from == host
                && request.service == Service::Catalog
                && matches!(decode(&request.body), Ok(CatalogRequest::Propose(_))) =>
        {
            Verdict::Hold
        }
        _ => Verdict::Deliver,
    });
    let task = cluster.spawn(&client, async move { upgrade(&link, false).await });
    cluster.run_for(SECOND / 4);
    let change = Change::AddMember {
        name: "n5".into(),
        address: "n5.invalid:7400".into(),
        key: cluster.issue_node("n5").key.public(),
    };
    cluster.run(propose(&other.link, change)).unwrap();
    cluster.stop_intercepting();
    cluster.release_held();
    assert_fails(
        cluster.join([task]).remove(0),
        Conflict,
        "a member was added",
    );
    cluster.run_for(SECOND);
    assert_eq!(cluster.catalog().level(), FIRST);
}

#[test]
fn only_an_administrator_raises_the_level_and_nobody_lowers_it() {
    let mut cluster = at_the_first_level(0);
    let credential = cluster.issue_client("app", &["admin:default", "read:*"]);
    let link = cluster.client_as(credential).link;
    assert_fails(cluster.run(upgrade(&link, true)), NotPermitted, "admin:*");

    let link = cluster.client().link;
    let too_high = cluster.run(propose(&link, Change::Upgrade { level: LATER }));
    assert_fails(too_high, Invalid, "does not support feature level");
    for level in [FIRST, HIGHEST] {
        let lowered = World::new(3).apply(Change::Upgrade { level });
        assert_fails(lowered, Invalid, "never lowered");
    }
}

#[test]
fn an_upgrade_that_a_member_forwards_in_its_own_name_leaves_the_way_back_open() {
    let mut cluster = at_the_first_level(0);
    let honest = [1, 2, 3].map(NodeId);
    cluster.run_for(3 * SECOND);
    cluster.inspect(NodeId(4), |step| {
        let (base, change) = (step.catalog().epoch, Change::Upgrade { level: HIGHEST });
        let proposal = Proposal::unchecked(base, change, Vec::new(), 1, &step.credential);
        step.send(
            honest,
            &PeerMessage::Forward(vec![Entry::Catalog(Box::new(proposal))]),
        );
    });
    cluster.run_for(20 * SECOND);
    assert_eq!(
        honest.map(|node| tables_version(&mut cluster, node)),
        [FIRST; 3]
    );
}

#[test]
fn a_client_of_the_first_release_works_on_until_it_needs_the_new_catalog() {
    let mut cluster = at_the_first_level(0);
    let old = cluster.client_of_level(FIRST).link;
    let keyspace = default_keyspace(&old);
    cluster.run(Survey::take(&old)).unwrap();
    raise(&mut cluster).unwrap();
    cluster.run_for(SECOND);
    let value = Some(Bytes::from("value"));
    cluster
        .run(keyspace.put("key".into(), value.clone()))
        .unwrap();
    assert_eq!(cluster.run(keyspace.get("key".into())).unwrap(), value);
    assert_fails(
        cluster.run(old.find_keyspace("new")),
        NotPermitted,
        "upgrade this program",
    );

    let change = Change::MoveKeyspace {
        keyspace: cluster.keyspace("default"),
        nodes: [1, 2, 3].map(NodeId).to_vec(),
    };
    let link = cluster.client().link;
    cluster.run(propose(&link, change)).unwrap();
    cluster.run_for(SECOND);
    let asked_at = cluster.elapsed();
    assert_fails(
        cluster.run(keyspace.get("key".into())),
        NotPermitted,
        "upgrade this program",
    );
    assert!(
        cluster.elapsed() - asked_at < SECOND,
        "it waited for its timeout"
    );
    assert_eq!(
        old.catalog().level(),
        FIRST,
        "it was sent a catalog that it cannot read"
    );
}

#[test]
fn status_tells_of_a_member_that_went_back_too_late() {
    let mut cluster = Cluster::builder(0).nodes(4).level(HIGHEST).build();
    run_the_first_release(&mut cluster, &[2]);
    let link = cluster.client().link;
    let status = cluster.run(Survey::take(&link)).unwrap().status();
    let levels: Vec<_> = status
        .members
        .iter()
        .map(|it| it.feature_level.unwrap())
        .collect();
    assert_eq!(levels, [HIGHEST.0, 1, HIGHEST.0, HIGHEST.0]);
    assert_eq!(status.health, Health::Degraded);
    assert!(
        status.concerns[0]
            .message
            .starts_with("n2 runs release 0.1.0")
    );
}

#[test]
fn a_node_stops_at_a_level_that_it_does_not_support_and_stores_nothing_of_it() {
    let mut cluster = Cluster::builder(0).level(HIGHEST).build();
    let (node, admin) = (NodeId(1), cluster.admin());
    let change = Change::Upgrade { level: LATER };
    let later = cluster.catalog().apply(&change, &admin.principal).unwrap();
    assert_eq!(decode::<Catalog>(&encode(&later)).unwrap(), later);
    cluster.inspect(node, |step| step.install_catalog(Arc::new(later)));
    cluster.run_for(SECOND);

    let finding = cluster.status(node).report.findings.remove(0);
    assert!(finding.message.contains("has stopped"), "{finding:?}");
    let stored = cluster.inspect(node, |step| stored_catalog(&step.storage));
    assert!(
        stored
            .unwrap()
            .is_none_or(|catalog| catalog.level() == HIGHEST)
    );
    cluster.crash(NodeId(2));
    let keyspace = default_keyspace(&cluster.client().link);
    assert_fails(
        cluster.run(keyspace.get("key".into())),
        Unavailable,
        "has stopped",
    );

    cluster.inspect(node, |step| {
        step.storage.save(NODE_TABLE, b"version", &LATER)
    });
    cluster.run_for(SECOND);
    assert_fails(
        cluster.try_restart(node),
        Unsupported,
        "use a newer release",
    );
}

#[test]
fn an_upgrade_under_faults_loses_no_write() {
    seeds("an_upgrade_under_faults", 12, |seed| {
        let mut cluster = at_the_first_level(seed);
        let (writer, admin) = (cluster.client(), cluster.client());
        let (keyspace, link) = (default_keyspace(&writer.link), admin.link.clone());
        let key = |number: u8| Bytes::from(vec![number]);
        let writes = cluster.spawn(&writer, async move {
            let mut acknowledged = Vec::new();
            for number in 0..40 {
                let written = keyspace.put(key(number), Some(key(number))).await;
                acknowledged.extend(written.map(|()| number));
            }
            acknowledged
        });
        let first_try = cluster.spawn(&admin, async move { upgrade(&link, false).await });
        cluster.unleash(Nemesis::default());
        cluster.run_for(3 * SECOND);
        cluster.calm();
        cluster.join([first_try]);
        assert_eq!(raise(&mut cluster).unwrap(), HIGHEST);

        let acknowledged = cluster.join([writes]).remove(0);
        assert!(acknowledged.len() > 30, "too few writes succeeded");
        let reader = default_keyspace(&cluster.client().link);
        for number in acknowledged {
            assert_eq!(
                cluster.run(reader.get(key(number))).unwrap(),
                Some(key(number))
            );
        }
        cluster.run_for(10 * SECOND);
        for node in cluster.nodes() {
            assert_eq!(tables_version(&mut cluster, node), HIGHEST);
        }
    });
}
