//! An epidemic cluster whose members meet only in pairs.

use quorate::TransactionStatus;
use quorate_protocol::ids::NodeId;
use quorate_simulator::{Cluster, seeds};
use rand::seq::SliceRandom;

use crate::support::*;

/// Runs two random nodes for a while, with all others switched off. Returns the first.
fn meet(cluster: &mut Cluster) -> NodeId {
    let mut nodes = cluster.nodes();
    nodes.iter().for_each(|&node| cluster.crash(node));
    nodes.shuffle(cluster.random());
    nodes[..2].iter().for_each(|&node| cluster.restart(node));
    cluster.run_for(SECOND);
    nodes[0]
}

/// Lets pairs meet until every node has been seen with all of `keys`.
fn meet_until_all_have(cluster: &mut Cluster, orders: &mut Orders, keys: &[String]) {
    let mut lacking = cluster.nodes();
    for _ in 0..400 {
        let (node, nodes) = (meet(cluster), cluster.nodes());
        orders.observe(cluster, &nodes).unwrap();
        let ledger = at(cluster, node).with_timeout(SECOND / 100);
        let mut has = |key| {
            cluster
                .run(ledger.get(bytes(key)))
                .is_ok_and(|value| value.is_some())
        };
        if keys.iter().all(&mut has) {
            lacking.retain(|&other| other != node);
        }
        if lacking.is_empty() {
            return;
        }
    }
    panic!("{lacking:?} never committed everything");
}

#[test]
fn five_nodes_commit_everywhere_though_only_two_are_ever_online() {
    seeds("five_nodes_commit_everywhere", 1, |seed| {
        let (mut cluster, mut orders) = (builder(seed, 5).epidemic().build(), Orders::default());
        let keys: Vec<_> = (0..8).map(|number| format!("report/{number}")).collect();
        let submit_one = |key: &String| {
            let node = meet(&mut cluster);
            let ledger = at(&mut cluster, node);
            submit(&mut cluster, &ledger, key, "filed")
        };
        let ids: Vec<_> = keys.iter().map(submit_one).collect();
        meet_until_all_have(&mut cluster, &mut orders, &keys);

        // A client elsewhere needs two signatures, which one pair can give.
        meet(&mut cluster);
        let far = remote(&mut cluster);
        for id in ids {
            assert_eq!(
                cluster.run(far.status(id)).unwrap(),
                TransactionStatus::Committed
            );
        }
    });
}

#[test]
fn a_split_vote_names_the_member_that_it_awaits() {
    let mut cluster = builder(1, 3).epidemic().build();
    cluster.run_for(SECOND);
    cluster.crash(N3);
    cluster.cut(N1, N2);
    for node in [N1, N2] {
        let ledger = at(&mut cluster, node);
        submit(&mut cluster, &ledger, "k", "v");
    }
    cluster.heal();
    cluster.run_for(5 * SECOND);
    assert_eq!(
        findings(&mut cluster, N1),
        "cannot end round 1, which awaits the vote of n3\n"
    );
    cluster.restart(N3);
    assert_converge(&mut cluster, &[N1, N2, N3]);
    assert_eq!(
        (round(&mut cluster, N1), findings(&mut cluster, N1)),
        (2, String::new())
    );
}
