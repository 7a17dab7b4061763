//! Re-keying: what it needs, what it leaves, and what a crash in its midst does.

use std::cell::Cell;
use std::rc::Rc;

use quorate::ErrorKind;
use quorate_protocol::catalog::{Change, Dealing, KeyChange, Keys};
use quorate_protocol::ids::{Digest, KeyEpoch};
use quorate_protocol::policy::{Layout, Policy};
use quorate_protocol::runtime::{Service, ShareFiles, Span};
use quorate_protocol::secrecy::{Keyring, rekey};
use quorate_simulator::{Cluster, Verdict};

use crate::counters::{HITS, total};
use crate::support::*;
use crate::values::{Values, assert_filled, fill, secret_policies};

/// Asserts that the nodes hold shares of the current key alone, and the catalog no older key.
#[track_caller]
pub(crate) fn assert_finished(cluster: &mut Cluster) {
    cluster.run_for(seconds(1));
    let entry = entry(cluster);
    assert!(!entry.keys.is_rekeying());
    let current = format!("{}-{}-", entry.id, entry.keys.epoch());
    for &node in &entry.nodes {
        let names = cluster.disk(node).shares.names().unwrap();
        assert!(
            names.iter().all(|name| name.starts_with(&current)),
            "{names:?}"
        );
    }
}

#[test]
fn shares_from_before_and_after_are_useless_together_and_the_old_ones_are_gone() {
    for policy in secret_policies() {
        let mut cluster = cluster(1, 5, policy.clone());
        fill(&mut cluster, 3);
        let (values, old) = (Values::fresh(&mut cluster), shares(&cluster));
        let rekeyed = cluster.run(values.rekey()).unwrap();
        assert!(
            rekeyed.is_complete() && !rekeyed.was_resumed(),
            "{policy:?}: {rekeyed}"
        );
        assert_eq!(rekeyed.values_rewritten(), 3, "{policy:?}");
        assert_finished(&mut cluster);
        assert_filled(&mut cluster, 3);

        let new = shares(&cluster);
        let keys = [&old, &new].map(|shares| combined(shares.values()));
        assert_ne!(keys[0], keys[1]);
        let sets = || (0..32).filter(|&set| (1..3).contains(&members(set).count()));
        for (before, after) in sets().flat_map(|before| sets().map(move |after| (before, after))) {
            let before = members(before).map(|at| &old[&n(at as u32 + 1)]);
            let after = members(after).map(|at| &new[&n(at as u32 + 1)]);
            assert!(!keys.contains(&combined(before.chain(after))));
        }
    }
}

#[test]
fn it_needs_both_quorums_and_enough_nodes_to_end_the_old_key_and_keep_the_new() {
    let quorum = Policy::quorum;
    for (policy, needed) in [
        (quorum().secret(4), 5),
        (quorum().secret(2), 6),
        (quorum().secret(4).faulty(2), 6),
        (quorum().secret(4).write(6), 6),
        (quorum().secret(4).write(4).read(6), 6),
    ] {
        let mut cluster = cluster(2, 7, policy);
        fill(&mut cluster, 1);
        let values = Values::fresh(&mut cluster);
        (needed..=7).for_each(|node| cluster.crash(n(node)));
        let error = cluster.run(values.rekey()).unwrap_err();
        assert!(
            error
                .to_string()
                .contains(&format!("needs {needed} of its 7 nodes")),
            "{error}"
        );
        assert!(!entry(&cluster).keys.is_rekeying());
        cluster.restart(n(needed));
        let rekeyed = cluster.run(values.rekey()).unwrap();
        assert_eq!(
            rekeyed.waiting_for().len(),
            7 - needed as usize,
            "{rekeyed}"
        );
        assert_filled(&mut cluster, 1);
    }
}

#[test]
fn the_old_keys_are_kept_for_a_node_that_is_away_and_forgotten_once_it_is_back() {
    let mut cluster = cluster(3, 5, Policy::quorum().layout(Layout::Dispersed(3)));
    fill(&mut cluster, 3);
    cluster.crash(n(5));
    let values = Values::fresh(&mut cluster);
    for retired in 1..=2 {
        assert_eq!(cluster.run(values.rekey()).unwrap().waiting_for(), ["n5"]);
        assert_eq!(entry(&cluster).keys.retired().len(), retired);
    }
    assert!(findings(&mut cluster).contains("a re-key of keyspace vault has not finished"));
    cluster.restart(n(5));
    cluster.run_for(seconds(2));
    let rekeyed = cluster.run(values.rekey()).unwrap();
    assert!(rekeyed.is_complete() && rekeyed.was_resumed(), "{rekeyed}");
    assert_finished(&mut cluster);
    cluster.crash(n(1));
    cluster.crash(n(2));
    assert_filled(&mut cluster, 3);
}

#[test]
fn counters_keep_their_folds_and_subtotals_through_it() {
    let mut cluster = cluster(
        4,
        3,
        Policy::quorum().counter(true).secret(2).write_secret(1),
    );
    let (client, keyspace, keyring) = (cluster.client(), cluster.keyspace(NAME), Keyring::new());
    let handle = counters_of(&cluster, &client);
    cluster.run(handle.add(HITS, 1)).unwrap();
    cluster.run_for(seconds(20));
    cluster.run(handle.fold(Span::ALL)).unwrap();
    cluster.run(handle.add(HITS, 10)).unwrap();
    let mut stages = Vec::new();
    let on_progress = |progress: &quorate::RekeyProgress| stages.push(progress.to_string());
    let rekeyed = cluster.run(rekey(
        &client.link,
        &keyring,
        keyspace,
        &handle,
        on_progress,
    ));
    assert_eq!(
        rekeyed.unwrap().to_string(),
        "Keyspace vault now uses key 2; 1 value re-encrypted."
    );
    assert!(
        stages.len() == 3 && stages[1].starts_with("re-encrypting"),
        "{stages:?}"
    );
    assert_finished(&mut cluster);
    cluster.run(handle.add(HITS, 100)).unwrap();
    assert_eq!(total(&mut cluster), 111);
}

/// Stops a re-key once its client has sent `requests` requests. Returns false if it ended first.
fn crash_after(requests: usize, policy: &Policy, with_nodes: bool) -> bool {
    let mut cluster = cluster(requests as u64, 4, policy.clone());
    fill(&mut cluster, 2);
    let (client, sent) = (cluster.client(), Rc::new(Cell::new(0)));
    let (values, count, host) = (Values::of(&cluster, &client), sent.clone(), client.host);
    cluster.intercept(move |message| {
        // Polls of the catalog are many, and change nothing.
        let is_poll = message.service() == Service::Catalog && message.size_bytes() < 16;
        let is_step = message.from == host && !is_poll;
        count.set(count.get() + usize::from(is_step));
        if is_step && count.get() > requests {
            Verdict::Drop
        } else {
            Verdict::Deliver
        }
    });
    let task = cluster.spawn(&client, async move { values.rekey().await.unwrap() });
    assert!(cluster.run_until(seconds(60), |_| task.has_ended() || sent.get() > requests));
    let was_cut_short = !task.has_ended();
    cluster.kill(&client);
    if with_nodes {
        cluster
            .nodes()
            .into_iter()
            .for_each(|node| cluster.restart(node));
    }
    assert_filled(&mut cluster, 2);
    let values = Values::fresh(&mut cluster);
    cluster.run(values.put("later", "value")).unwrap();
    let rekeyed = cluster.run(values.rekey()).unwrap();
    assert!(
        rekeyed.is_complete(),
        "{policy:?} after {requests} requests: {rekeyed}"
    );
    assert_finished(&mut cluster);
    assert_filled(&mut cluster, 2);
    assert_eq!(
        cluster.run(values.get("later")).unwrap(),
        Some(bytes("value"))
    );
    was_cut_short
}

fn crash_at_each_step(policy: Policy, stride: usize) {
    let steps = (0..).step_by(stride).zip([false, true].into_iter().cycle());
    let crashes = steps
        .take_while(|&(requests, with_nodes)| crash_after(requests, &policy, with_nodes))
        .count();
    println!("{crashes} crashes under {policy:?}");
    assert!(crashes * stride > 20);
}

#[test]
fn a_crash_at_each_step_leaves_every_value_readable_and_it_resumes() {
    crash_at_each_step(Policy::quorum().layout(Layout::Dispersed(2)), 1);
}

#[test]
fn so_does_a_crash_in_the_other_protocols() {
    for policy in [
        Policy::voting(),
        Policy::causal().faulty(1),
        Policy::quorum().faulty(1).write_secret(2),
    ] {
        crash_at_each_step(policy.secret(2), 7);
    }
}

#[test]
fn it_is_for_secret_keyspaces_and_for_those_who_may_do_all_of_it() {
    let mut plain = cluster(5, 3, Policy::quorum());
    let values = Values::fresh(&mut plain);
    assert_eq!(
        plain.run(values.rekey()).unwrap_err().kind(),
        ErrorKind::Invalid
    );
    let mut cluster = cluster(5, 3, Policy::quorum().secret(2));
    for right in ["read", "write", "admin"] {
        let client = client_that_may(&mut cluster, right);
        let values = Values::of(&cluster, &client);
        assert_eq!(
            cluster.run(values.rekey()).unwrap_err().kind(),
            ErrorKind::NotPermitted
        );
    }
    assert_eq!(entry(&cluster).keys.next_epoch(), KeyEpoch(2));
}

#[test]
fn a_proposed_key_does_not_outlast_a_revocation_a_move_or_a_rival() {
    let cluster = Cluster::builder(6)
        .keyspace(NAME, Policy::quorum().secret(2))
        .build();
    let (keyspace, admin) = (cluster.keyspace(NAME), cluster.admin());
    let dealing = |epoch| Dealing {
        epoch: KeyEpoch(epoch),
        reading: Digest([1; 32]),
        writing: None,
    };
    let keys = |change| Change::Keys { keyspace, change };
    let proposed = cluster
        .catalog()
        .apply(&keys(KeyChange::Propose(dealing(1))), &admin.principal)
        .unwrap();
    let activate = |epoch| KeyChange::Activate {
        dealing: dealing(epoch),
        retired: vec![],
    };
    assert!(proposed.apply(&keys(activate(1)), &admin.principal).is_ok());
    for change in [
        Change::Revoke {
            name: "someone".into(),
            rights: None,
        },
        Change::MoveKeyspace {
            keyspace,
            nodes: vec![n(1), n(2)],
        },
        keys(KeyChange::Propose(dealing(2))),
    ] {
        let overtaken = proposed.apply(&change, &admin.principal).unwrap();
        let refusal = overtaken
            .apply(&keys(activate(1)), &admin.principal)
            .unwrap_err();
        assert_eq!(refusal.kind(), ErrorKind::Conflict);
    }
    let mut keys = Keys::default();
    for step in [
        KeyChange::Propose(dealing(1)),
        activate(1),
        KeyChange::Propose(dealing(2)),
    ] {
        keys.apply(&step).unwrap();
    }
    assert!(
        keys.apply(&activate(2))
            .unwrap_err()
            .to_string()
            .contains("would lose the key of epoch 1")
    );
}
