//! A rolling upgrade from the first release, with that release's own programs.

mod released;

use std::fs;

use quorate::Client;
use serde_json::json;

use self::released::{Released, Writer};
use super::{becomes_healthy, status};
use crate::support::{Cluster, Ran, eventually};

const KEYSPACES: [(&str, &str); 6] = [
    ("quorum", ""),
    ("guarded", "--faulty 1"),
    ("dispersed", "--layout dispersed:2"),
    ("counter", "--counter"),
    ("causal", "--consistency causal --faulty 1"),
    ("votes", "--consistency voting"),
];
const THIS_RELEASE: &str = env!("CARGO_PKG_VERSION");

/// Runs a command of the first release, with a credential file that only that release has used.
fn run_released(cluster: &Cluster, released: &Released, arguments: &str) -> Ran {
    let mut command = cluster.sandbox.command_of(&released.quorate, arguments);
    Ran::of(command.env("QUORATE_CLUSTER", "released.toml"))
}

fn start_released_cluster(released: &Released) -> Cluster {
    let mut cluster = Cluster::init_with(&released.quorate, 4, "");
    fs::copy(cluster.credential(), cluster.sandbox.path("released.toml")).unwrap();
    (1..=4).for_each(|node| cluster.start_node_of(&released.quorate, node, ""));
    for (name, policy) in KEYSPACES {
        run_released(
            &cluster,
            released,
            &format!("keyspace create {name} {policy}"),
        )
        .ok();
    }
    cluster
}

#[track_caller]
fn assert_upgrade_is_refused(cluster: &Cluster, old: &[usize]) {
    let refused = cluster.run("cluster upgrade");
    let status = status(cluster);
    refused.exits(3);
    for node in 1..=4 {
        let is_old = old.contains(&node);
        let is_named = refused.stderr.contains(&format!("n{node} (0.1.0)"));
        assert_eq!(is_named, is_old, "{refused}");
        let member = &status["members"][node - 1];
        let expected = if is_old {
            json!(["0.1.0", 1])
        } else {
            json!([THIS_RELEASE, 2])
        };
        assert_eq!(
            json!([member["release"], member["feature_level"]]),
            expected
        );
    }
    assert_eq!(status["feature_level"], 1);
}

fn assert_nothing_is_lost(cluster: &Cluster, writer: &Writer) {
    let client = Client::connect(cluster.credential()).unwrap();
    for (name, _) in KEYSPACES {
        let (keyspace, writes) = (client.keyspace(name).unwrap(), writer.acknowledged(name));
        eprintln!("{name}: {writes} writes were acknowledged and read back");
        let assert_holds = |key: &str, number: u64| {
            let value = keyspace.get(key).unwrap();
            assert_eq!(
                value.as_deref(),
                Some(number.to_string().as_bytes()),
                "{name}"
            );
        };
        match name {
            "counter" => assert_holds("count", writes),
            _ => (1..=writes).for_each(|number| assert_holds(&number.to_string(), number)),
        }
    }
}

#[test]
#[ignore = "builds the first release from git, which takes some minutes"]
fn a_cluster_of_the_first_release_is_upgraded_one_node_at_a_time() {
    let released = Released::build();
    let mut cluster = start_released_cluster(&released);
    let names = KEYSPACES.map(|(name, _)| name);
    let mut writer = released.start_writer(&cluster.sandbox.path("released.toml"), &names);
    writer.assert_progress(&names);

    for node in 1..=4 {
        assert_upgrade_is_refused(&cluster, &(node..=4).collect::<Vec<_>>());
        match node % 2 {
            0 => cluster.kill(node),
            _ => cluster.stop(node),
        }
        writer.assert_progress(&names);
        cluster.start_node(node);
        becomes_healthy(&cluster);
        // Each release makes a change to the catalog, which members of both must vote on and sign.
        cluster.ok(&format!("keyspace create new{node} --secret 2"));
        run_released(
            &cluster,
            &released,
            &format!("put a b --keyspace new{node}"),
        )
        .ok();
        run_released(&cluster, &released, "keyspace rekey dispersed").ok();
        writer.assert_progress(&names);
    }

    // Until the level is raised, the way back is open.
    cluster.stop(1);
    cluster.start_node_of(&released.quorate, 1, "");
    becomes_healthy(&cluster);
    writer.assert_progress(&names);
    assert_upgrade_is_refused(&cluster, &[1]);
    cluster.stop(1);
    cluster.start_node(1);
    becomes_healthy(&cluster);
    cluster.ok("cluster upgrade --dry-run");
    assert_eq!(status(&cluster)["feature_level"], 1);
    writer.assert_progress(&names);

    cluster
        .run("cluster upgrade")
        .exits(0)
        .says("cannot be undone")
        .says("from 1 to 2");
    let (votes, others) = names.split_last().unwrap();
    writer.assert_progress(others);
    let told = eventually("the vote to refuse an old client", || writer.failure(votes));
    assert!(told.contains("upgrade this program"), "{told}");
    run_released(&cluster, &released, "get 1 --keyspace quorum").ok();
    run_released(&cluster, &released, "keyspace list").says("upgrade this program");

    cluster.stop(2);
    let mut old_node = cluster
        .sandbox
        .command_of(&released.quorate, "serve cluster/n2");
    Ran::of(&mut old_node).exits(2).says("use a newer release");
    cluster.start_node(2);
    becomes_healthy(&cluster);
    writer.assert_progress(others);
    writer.finish();
    assert!(others.iter().all(|name| writer.failure(name).is_none()));
    assert_nothing_is_lost(&cluster, &writer);

    cluster.ok("keyspace move quorum --on n1,n2,n3");
    let stale = run_released(&cluster, &released, "get 1 --keyspace quorum");
    stale.exits(5).says("upgrade this program");
}
