//! Shares that are damaged, false or missing, and keys that outlive every one of their holders.

use quorate::ErrorKind;
use quorate_protocol::catalog::Change;
use quorate_protocol::codec::{decode, encode};
use quorate_protocol::policy::{Layout, Policy};
use quorate_protocol::runtime::{Service, ShareFiles};
use quorate_protocol::secrecy::{Held, Secret, check_departure, deal, hand_out};
use quorate_simulator::{Cluster, Content, Host, Verdict};

use crate::counters::{HITS, total};
use crate::support::*;
use crate::values::{Values, assert_filled, fill};

#[test]
fn a_share_with_any_byte_damaged_is_named_and_replaced_and_the_read_succeeds() {
    let mut cluster = cluster(1, 3, Policy::quorum().secret(2));
    fill(&mut cluster, 1);
    let (name, mut files) = (share_file(&cluster), cluster.disk(n(2)).shares);
    let sound = files.read(&name).unwrap().unwrap();
    // The second byte is the epoch of writing, on which the share does not depend.
    for offset in [0, 2, 3, 20, 34, 35, 40, sound.len() - 1] {
        let mut damaged = sound.to_vec();
        damaged[offset] ^= 1;
        files.write(&name, &damaged).unwrap();
        cluster.restart(n(2));
        assert_filled(&mut cluster, 1);
        let findings = findings(&mut cluster);
        assert!(
            findings.contains("n2 found its share of keyspace vault damaged"),
            "{findings}"
        );
        assert!(!findings.contains("lacks its share"), "{findings}");
    }
    cluster.crash(n(1));
    assert_filled(&mut cluster, 1);
}

#[test]
fn a_node_that_gives_a_false_share_is_named_by_the_others() {
    let mut cluster = cluster(2, 3, Policy::quorum().secret(2));
    fill(&mut cluster, 1);
    cluster.intercept(|message| {
        if (message.from, message.service()) == (n(2).into(), Service::Secrecy)
            && let Content::Reply {
                answer: Ok(body), ..
            } = &mut message.content
            && let Ok(Held::Share(mut share)) = decode(body)
        {
            share.value = Secret::from_slice(&[7; 32]).unwrap();
            *body = encode(&Held::Share(share));
        }
        Verdict::Deliver
    });
    assert_filled(&mut cluster, 1);
    assert!(findings(&mut cluster).contains("admin says that n2 gave a false share of vault"));
    cluster.crash(n(3));
    let values = Values::fresh(&mut cluster);
    let error = cluster.run(values.get("k0")).unwrap_err().to_string();
    assert!(
        error.contains("n2.invalid:7400 (gave a false share)"),
        "{error}"
    );
}

fn undealt(seed: u64, policy: Policy) -> Cluster {
    Cluster::builder(seed)
        .nodes(5)
        .keyspace(NAME, policy)
        .build()
}

#[test]
fn no_key_is_used_before_it_would_outlive_a_lost_disk() {
    let mut cluster = undealt(3, Policy::quorum().secret(4));
    let values = Values::fresh(&mut cluster);
    cluster.crash(n(5));
    let error = cluster
        .run(deal(&values.link, values.keyspace))
        .unwrap_err();
    assert!(
        error.to_string().contains("needs 5 of its 5 nodes, and n5"),
        "{error}"
    );
    let error = cluster.run(values.put("k", "v")).unwrap_err();
    assert!(error.to_string().contains("keyspace rekey vault") && !error.may_have_happened());
    assert!(findings(&mut cluster).contains("has no key yet"));

    // The node answers the roll call, and then its share never arrives.
    cluster.restart(n(5));
    cluster.intercept(|message| {
        match message.to == n(5).into()
            && message.service() == Service::Secrecy
            && message.size_bytes() > 100
        {
            true => Verdict::Drop,
            false => Verdict::Deliver,
        }
    });
    cluster
        .run(deal(&values.link, values.keyspace))
        .unwrap_err();
    assert!(entry(&cluster).keys.current().is_none());
    cluster.stop_intercepting();
    assert!(cluster.run(values.rekey()).unwrap().is_complete());
    cluster.run(values.put("k", "v")).unwrap();
}

#[test]
fn an_absent_node_gets_its_shares_from_the_next_client_new_or_old() {
    for (is_new, policy) in [
        (true, Policy::quorum().secret(3)),
        (false, Policy::quorum().secret(3)),
        (true, Policy::quorum().secret(3).write_secret(2)),
    ] {
        let mut cluster = undealt(4, policy);
        cluster.crash(n(5));
        let mut values = Values::fresh(&mut cluster);
        cluster.run(deal(&values.link, values.keyspace)).unwrap();
        cluster.run(values.put("k", "v")).unwrap();
        cluster.restart(n(5));
        cluster.run_for(seconds(5));
        assert!(findings(&mut cluster).contains("n5 lacks its share"));
        if is_new {
            values = Values::fresh(&mut cluster);
        }
        cluster.run(values.get("k")).unwrap();
        // A new client has done it by the time that its first call returns.
        cluster.run_for(seconds((!is_new).into()));
        assert_eq!(gauge(&mut cluster, n(5), "share_missing"), 0);
        let shares = shares(&cluster);
        assert_eq!(
            combined(shares.values().skip(2)),
            combined(shares.values().take(3))
        );
    }
}

#[test]
fn a_move_waits_until_the_new_nodes_have_shares_and_the_old_ones_then_erase_theirs() {
    let policy = Policy::quorum()
        .layout(Layout::Dispersed(2))
        .on(["n1", "n2", "n3"]);
    let mut cluster = cluster(5, 6, policy);
    fill(&mut cluster, 3);
    let (keyspace, nodes) = (cluster.keyspace(NAME), vec![n(4), n(5), n(6)]);
    change(
        &mut cluster,
        Change::MoveKeyspace {
            keyspace,
            nodes: nodes.clone(),
        },
    );
    assert!(!settles(&mut cluster, 10));
    assert_filled(&mut cluster, 1);
    assert!(settles(&mut cluster, 30));
    cluster.run_for(seconds(1));
    assert!(shares(&cluster).into_keys().eq(nodes));
    (1..=4).for_each(|node| cluster.crash(n(node)));
    assert_filled(&mut cluster, 3);
}

#[test]
fn a_key_and_its_data_outlive_the_replacement_of_every_node() {
    let counter = Policy::quorum().counter(true).write(1).secret(2);
    for policy in [
        Policy::quorum().layout(Layout::Dispersed(2)),
        Policy::voting().secret(2),
        counter.clone(),
    ] {
        let mut cluster = cluster(6, 3, policy.clone());
        if policy == counter {
            let handle = counters(&mut cluster);
            cluster.run(handle.add(HITS, 42)).unwrap();
        } else {
            fill(&mut cluster, 3);
        }
        let key = combined(shares(&cluster).values());
        for node in 1..=3 {
            replace(&mut cluster, n(node), false);
            cluster.run_for(seconds(5));
            let (admin, keyspace) = (administrator(&mut cluster), cluster.keyspace(NAME));
            cluster.run(hand_out(&admin.link, keyspace)).unwrap();
            assert!(settles(&mut cluster, 30), "{policy:?}");
            cluster.run_for(seconds(5));
        }
        assert_eq!(combined(shares(&cluster).values().skip(3)), key);
        if policy == counter {
            assert_eq!(total(&mut cluster), 42);
        } else {
            assert_filled(&mut cluster, 3);
        }
        assert!(findings(&mut cluster).contains("due for a re-key: n1 was replaced"));
    }
}

#[test]
fn a_departure_that_would_lose_a_key_is_refused() {
    for (policy, at_once, is_safe) in [
        (Policy::voting().secret(3), false, false),
        (Policy::voting().secret(2), true, true),
        (Policy::quorum().secret(3), true, false),
        (Policy::quorum().secret(3), false, true),
    ] {
        let mut cluster = cluster(7, 3, policy);
        let admin = cluster.client();
        let verdict = cluster.run(check_departure(&admin.link, n(1), at_once));
        assert_eq!(
            verdict.err().map(|error| error.kind()),
            (!is_safe).then_some(ErrorKind::Invalid)
        );
    }
}

#[test]
fn dropping_a_keyspace_erases_its_shares() {
    let mut cluster = cluster(8, 3, Policy::quorum().secret(2).write_secret(1));
    assert_eq!(cluster.disk(n(1)).shares.names().unwrap().len(), 2);
    let keyspace = cluster.keyspace(NAME);
    change(&mut cluster, Change::DropKeyspace { keyspace });
    cluster.run_for(seconds(1));
    assert!(cluster.disk(n(1)).shares.names().unwrap().is_empty());
}

#[test]
fn a_rekey_is_due_when_any_node_that_ever_held_the_key_has_left() {
    for rekey_meanwhile in [false, true] {
        let mut cluster = cluster(9, 4, Policy::quorum().secret(2).on(["n1", "n2", "n3"]));
        let (values, keyspace) = (Values::fresh(&mut cluster), cluster.keyspace(NAME));
        let nodes = vec![n(1), n(2), n(4)];
        change(&mut cluster, Change::MoveKeyspace { keyspace, nodes });
        if !rekey_meanwhile {
            cluster.run(hand_out(&values.link, keyspace)).unwrap();
            assert!(settles(&mut cluster, 30));
        }
        // Nodes cannot end their moves, so n3 stays until after the re-key.
        cluster.intercept(|message| match (message.from, message.service()) {
            (Host::Node(_), Service::Quorum) if message.is_request() => Verdict::Drop,
            _ => Verdict::Deliver,
        });
        change(&mut cluster, Change::RemoveMember { node: n(3) });
        if rekey_meanwhile {
            cluster.run(values.rekey()).unwrap();
        }
        assert_eq!(entry(&cluster).keys.due().is_some(), !rekey_meanwhile);
        cluster.stop_intercepting();
        assert!(cluster.run_until(seconds(60), |cluster| cluster.catalog().members.len() == 3));
        assert!(
            entry(&cluster)
                .keys
                .due()
                .is_some_and(|why| why.starts_with("n3"))
        );
    }
}
