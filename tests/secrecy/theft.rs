//! What disks hold, and what each kind of credential is given.

use std::cell::RefCell;
use std::collections::{BTreeMap, BTreeSet};
use std::rc::Rc;
use std::sync::Arc;

use quorate::ErrorKind;
use quorate_protocol::catalog::{
    Catalog, Change, Dealing, KeyChange, Keys, KeyspaceEntry, Proposal, RetiredKey,
};
use quorate_protocol::ids::NodeId;
use quorate_protocol::policy::Policy;
use quorate_protocol::runtime::{Link, Refusal, ShareFiles};
use quorate_protocol::secrecy::{Fetch, Half, Held, Keyring, cipher_from_files, hand_out};
use quorate_simulator::{Cluster, Content, Host, Verdict};

use crate::support::*;
use crate::values::{Values, assert_filled, fill, secret_policies};

fn contains(haystack: &[u8], needle: &[u8]) -> bool {
    memchr::memmem::find(haystack, needle).is_some()
}

/// Every byte of a node's database, log included, and of its share files.
fn everything_on(cluster: &Cluster, node: NodeId) -> Vec<u8> {
    let disk = cluster.disk(node);
    let mut contents = disk.database.contents();
    for name in disk.shares.names().unwrap() {
        contents.extend_from_slice(&disk.shares.read(&name).unwrap().unwrap());
    }
    contents
}

/// Collects the bytes that reach nodes: those from clients, and those from other nodes.
fn eavesdrop(cluster: &mut Cluster) -> Rc<RefCell<[Vec<u8>; 2]>> {
    let heard = Rc::new(RefCell::new([Vec::new(), Vec::new()]));
    let record = Rc::clone(&heard);
    cluster.intercept(move |message| {
        if let (
            Host::Node(_),
            Content::Request(envelope)
            | Content::Reply {
                request: envelope, ..
            },
        ) = (message.to, &message.content)
        {
            let body = match &message.content {
                Content::Reply { answer, .. } => answer.clone().unwrap_or_default(),
                Content::Request(_) => envelope.body.clone(),
            };
            let among_nodes = matches!(message.from, Host::Node(_));
            record.borrow_mut()[usize::from(among_nodes)].extend_from_slice(&body);
        }
        Verdict::Deliver
    });
    heard
}

#[test]
fn no_node_stores_or_is_sent_a_value_a_key_or_the_share_of_another() {
    for policy in secret_policies() {
        let mut cluster = cluster(1, 5, policy.clone());
        let heard = eavesdrop(&mut cluster);
        let values = Values::fresh(&mut cluster);
        let old = shares(&cluster);
        fill(&mut cluster, 3);
        cluster.crash(n(2));
        cluster
            .run(values.put("k0", "marked secret, overwritten"))
            .unwrap();
        cluster.run(values.rekey()).unwrap();
        cluster.restart(n(2));
        cluster.restart(n(4));
        cluster.run_for(seconds(3));
        assert!(
            cluster.run(values.rekey()).unwrap().is_complete(),
            "{policy:?}"
        );
        fill(&mut cluster, 3);
        assert_filled(&mut cluster, 3);

        let new = shares(&cluster);
        let keys = [&old, &new].map(|shares| combined(shares.values()).unwrap());
        let [from_clients, among_nodes] = &*heard.borrow();
        let disks: Vec<_> = cluster
            .nodes()
            .into_iter()
            .map(|node| everything_on(&cluster, node))
            .collect();
        for place in disks.iter().chain([from_clients, among_nodes]) {
            assert!(!contains(place, b"marked"), "{policy:?}");
            assert!(keys.iter().all(|key| !contains(place, key)), "{policy:?}");
        }
        for (node, disk) in cluster.nodes().into_iter().zip(&disks) {
            assert!(
                old.values()
                    .all(|share| !contains(disk, share.value.expose()))
            );
            for (holder, share) in &new {
                assert_eq!(contains(disk, share.value.expose()), *holder == node);
                assert!(!contains(
                    &cluster.disk(node).database.contents(),
                    share.value.expose()
                ));
                assert!(!contains(among_nodes, share.value.expose()));
            }
        }
    }
}

#[test]
fn the_same_search_finds_values_that_are_not_secret() {
    let mut cluster = cluster(2, 3, Policy::quorum());
    let heard = eavesdrop(&mut cluster);
    fill(&mut cluster, 1);
    assert!(contains(&everything_on(&cluster, n(1)), b"marked"));
    assert!(contains(&heard.borrow()[0], b"marked"));
}

fn fetch(cluster: &mut Cluster, link: &Link, from: NodeId, half: Half) -> Result<Held, Refusal> {
    let (catalog, entry) = (cluster.catalog(), entry(cluster));
    link.adopt(catalog.clone());
    let keyspace = entry.id;
    let operation = link.operation(keyspace);
    let mut fanout = operation.fanout();
    fanout.send(from, Fetch { keyspace, half });
    cluster.run(fanout.next_answer()).unwrap().1
}

#[test]
fn fewer_folders_than_the_threshold_give_no_further_share_and_no_value() {
    for policy in secret_policies() {
        let mut cluster = cluster(3, 5, policy.clone());
        fill(&mut cluster, 1);
        for stolen in [n(1), n(2)] {
            let thief = cluster.client_as(cluster.credential(stolen));
            for node in cluster.nodes() {
                for half in [Half::Reading, Half::Writing] {
                    let answer = fetch(&mut cluster, &thief.link, node, half);
                    assert!(
                        matches!(answer, Err(Refusal::NotPermitted(_))),
                        "{answer:?}"
                    );
                }
            }
            let values = Values::of(&cluster, &thief);
            assert_eq!(
                cluster.run(values.get("k0")).unwrap_err().kind(),
                ErrorKind::NotPermitted
            );
            let (keyspace, nodes) = (values.keyspace, vec![n(1), n(2)]);
            let change = Change::MoveKeyspace { keyspace, nodes };
            let refusal = cluster
                .catalog()
                .apply(&change, &thief.link.credential().principal);
            assert_eq!(refusal.unwrap_err().kind(), ErrorKind::NotPermitted);
        }
        let files = [1, 2, 2, 5].map(|node| (n(node), cluster.disk(n(node)).shares));
        let files = files
            .each_ref()
            .map(|(node, files)| (*node, files as &dyn ShareFiles));
        let unlock = |count| {
            cipher_from_files(
                &cluster.catalog(),
                &entry(&cluster),
                &files[..count],
                [0; 32],
            )
        };
        assert!(
            unlock(3)
                .unwrap_err()
                .to_string()
                .contains("folders hold 2;")
        );
        assert!(unlock(4).unwrap().can_open());
    }
}

/// Enough stolen node keys can get honest nodes, and so clients, to believe a made-up catalog.
#[test]
fn a_catalog_that_no_administrator_signed_gets_no_share_and_no_value_out_of_a_client() {
    let forgeries: [fn(&mut Catalog, &mut KeyspaceEntry); 5] = [
        |_, entry| entry.keys.seat((1..=5).map(n)),
        |catalog, _| catalog.members.get_mut(&n(4)).unwrap().key = catalog.members[&n(5)].key,
        |_, entry| entry.policy = Policy::quorum().check(4).unwrap(),
        |_, entry| (entry.policy, entry.endorsement) = (Policy::quorum().check(4).unwrap(), None),
        |_, entry| {
            let (epoch, retired) = (entry.keys.next_epoch(), entry.keys.epoch());
            let dealing = Dealing {
                epoch,
                ..*entry.keys.current().unwrap()
            };
            let retired = vec![RetiredKey {
                epoch: retired,
                wrapped: bytes(""),
            }];
            entry.keys.apply(&KeyChange::Propose(dealing)).unwrap();
            entry
                .keys
                .apply(&KeyChange::Activate { dealing, retired })
                .unwrap();
        },
    ];
    for forge in forgeries {
        let mut cluster = cluster(
            4,
            5,
            Policy::quorum().secret(3).on(["n1", "n2", "n3", "n4"]),
        );
        let (client, heard) = (cluster.client(), eavesdrop(&mut cluster));
        let mut catalog = Catalog::clone(&cluster.catalog());
        let mut forged = KeyspaceEntry::clone(&entry(&cluster));
        forge(&mut catalog, &mut forged);
        (catalog.epoch, forged.changed) = (catalog.epoch.next(), catalog.epoch.next());
        catalog.keyspaces.insert(forged.id, Arc::new(forged));
        let catalog = Arc::new(catalog);
        for node in cluster.nodes() {
            cluster.inspect(node, |step| step.install_catalog(catalog.clone()));
        }
        client.link.adopt(catalog);
        let values = Values::of(&cluster, &client);
        let error = cluster.run(values.put("k", "marked")).unwrap_err();
        assert!(
            error.to_string().contains("no administrator has signed"),
            "{error}"
        );
        assert!(cluster.run(values.rekey()).is_err());
        let handed_out = cluster.run(hand_out(&client.link, values.keyspace));
        assert!(handed_out.is_err());
        assert!(findings(&mut cluster).contains("no administrator has signed"));
        // A share travels with 4 KiB of hashes.
        assert!(heard.borrow()[0].len() < 4096 && !contains(&heard.borrow()[0], b"marked"));
    }
}

#[test]
fn an_administrator_does_not_sign_two_seats_for_one_stolen_key() {
    let cluster = cluster(4, 4, Policy::quorum().secret(3).on(["n1", "n2", "n3"]));
    let changes = [
        Change::CreateKeyspace {
            name: "another".into(),
            policy: Policy::quorum().secret(3),
        },
        Change::MoveKeyspace {
            keyspace: entry(&cluster).id,
            nodes: (1..=4).map(n).collect(),
        },
    ];
    let (sound, admin) = (cluster.catalog(), cluster.admin());
    let mut forged = Catalog::clone(&sound);
    forged.members.get_mut(&n(4)).unwrap().key = sound.members[&n(1)].key;
    for change in changes {
        assert!(Proposal::new(&sound, change.clone(), 0, &admin).is_ok());
        let refusal = Proposal::new(&forged, change, 0, &admin).unwrap_err();
        assert_eq!(refusal.kind(), ErrorKind::Damaged);
    }
}

#[test]
fn a_node_that_leaves_and_comes_back_is_never_given_a_second_share() {
    let mut keys = Keys::default();
    let mut seats = BTreeMap::new();
    let moves = [[1, 2, 3, 4], [1, 2, 5, 4], [1, 6, 5, 4], [1, 6, 5, 3]];
    for nodes in moves
        .into_iter()
        .chain((7..300).map(|new| [1, new, new + 1, 3]))
    {
        keys.seat(nodes.map(n));
        let held = nodes.map(|node| keys.seat_of(n(node)).unwrap());
        assert_eq!(BTreeSet::from(held).len(), 4);
        for (node, seat) in nodes.into_iter().zip(held) {
            assert_eq!(*seats.entry(node).or_insert(seat), seat);
        }
    }
}

#[test]
fn a_client_gets_only_the_half_that_its_rights_need() {
    let mut cluster = cluster(5, 3, Policy::quorum().secret(2).write_secret(1));
    let stranger = cluster.issue_client(
        "stranger",
        &["read:default", "write:default", "admin:default"],
    );
    let clients = [
        cluster.client_as(stranger),
        client_that_may(&mut cluster, "write"),
        client_that_may(&mut cluster, "read"),
    ];
    let given = clients.each_ref().map(|client| {
        [Half::Writing, Half::Reading]
            .map(|half| fetch(&mut cluster, &client.link, n(1), half).is_ok())
    });
    assert_eq!(given, [[false, false], [true, false], [true, true]]);

    let [_, writer, reader] = clients
        .each_ref()
        .map(|client| Values::of(&cluster, client));
    cluster.run(writer.put("k", "v")).unwrap();
    assert_eq!(
        cluster.run(writer.get("k")).unwrap_err().kind(),
        ErrorKind::NotPermitted
    );
    assert_eq!(cluster.run(reader.get("k")).unwrap(), Some(bytes("v")));

    change(
        &mut cluster,
        Change::Revoke {
            name: "read".into(),
            rights: None,
        },
    );
    cluster.run_for(seconds(1));
    assert!(fetch(&mut cluster, &reader.link, n(1), Half::Reading).is_err());
    assert!(
        findings(&mut cluster).contains("keyspace vault is due for a re-key: read was revoked")
    );
    let admin = Values::fresh(&mut cluster);
    cluster.run(admin.rekey()).unwrap();
    cluster.run(writer.put("k", "w")).unwrap();
    assert!(!findings(&mut cluster).contains("re-key"));
}

#[test]
fn debug_output_shows_no_key_and_no_share() {
    let mut cluster = cluster(6, 3, Policy::quorum().secret(2));
    let (client, keyring, entry) = (cluster.client(), Keyring::new(), entry(&cluster));
    let cipher = cluster
        .run(keyring.cipher(&client.link.operation(entry.id), &entry))
        .unwrap();
    assert_eq!(
        format!("{keyring:?} {cipher:?}"),
        "Keyring { .. } Cipher of key 1"
    );
    let held = fetch(&mut cluster, &client.link, n(1), Half::Reading).unwrap();
    assert!(format!("{held:?}").contains("value: (secret), "));
}
