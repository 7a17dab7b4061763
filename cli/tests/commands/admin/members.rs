//! Members that come, go and crash while clients write.

use std::time::{Duration, Instant};

use quorate::Client;

use super::load::Load;
use super::{assert_every_kind_is_intact, becomes_healthy, fill_every_kind, serve, status};
use crate::support::{Cluster, Server, free_address};

fn members(cluster: &Cluster) -> Vec<String> {
    let describe = |member: &serde_json::Value| {
        format!("{}:{}", member["name"].as_str().unwrap(), member["weight"])
    };
    status(cluster)["members"]
        .as_array()
        .unwrap()
        .iter()
        .map(describe)
        .collect()
}

#[test]
fn members_are_added_reweighted_and_removed_under_load() {
    let mut cluster = Cluster::start(3);
    cluster.ok("keyspace create votes --consistency voting");
    let loads = ["default", "votes"].map(|keyspace| Load::start(&cluster.credential(), keyspace));
    cluster.ok("put early bird");

    let address = free_address();
    cluster.ok(&format!(
        "member add n4 {address} --out cluster/n4 --dry-run"
    ));
    cluster
        .run(&format!("member add n1 {address} --out cluster/n4"))
        .exits(2)
        .says("already");
    cluster
        .run(&format!("member add n4 {address} --out cluster/n1"))
        .exits(2)
        .says("exists already");
    assert!(!cluster.folder(4).exists());
    cluster.ok(&format!("member add n4 {address} --out cluster/n4"));
    cluster
        .run("status --wait --timeout 0.5")
        .exits(3)
        .says("n4");
    loads.iter().for_each(Load::goes_on);
    cluster.start_node(4);
    cluster.ok("status --wait");

    cluster.run("member transfer n1 n4 101").exits(2);
    cluster.ok("member transfer n1 n4 20");
    loads.iter().for_each(Load::goes_on);
    cluster.ok("member remove n2");
    assert_eq!(members(&cluster), ["n1:80", "n3:100", "n4:120"]);
    cluster.kill(2);
    cluster.kill(1);
    cluster
        .run("member remove n3")
        .exits(3)
        .says("first start or replace n1");
    loads
        .into_iter()
        .for_each(|load| load.finish(&cluster.credential()));
    assert_eq!(cluster.ok("get early"), "bird");
}

#[test]
fn replacing_every_node_in_turn_loses_nothing() {
    let mut cluster = Cluster::start(3);
    fill_every_kind(&cluster);
    cluster.ok("keyspace create busy --layout dispersed:2");
    cluster.ok("cert issue first --allow read:* --out first.toml");
    becomes_healthy(&cluster);
    let load = Load::start(&cluster.credential(), "busy");
    let mut successors: Vec<Server> = Vec::new();
    for node in 1..=3 {
        cluster.kill(node);
        std::fs::remove_dir_all(cluster.folder(node)).unwrap();
        cluster.ok(&format!("member replace n{node} --out new{node}"));
        successors.push(serve(&cluster, &format!("new{node}")));
        cluster.ok("status --wait");
        load.goes_on();
    }
    load.finish(&cluster.credential());
    assert_every_kind_is_intact(&cluster);
    assert_eq!(cluster.ok("get kept --cluster first.toml"), "in-default");
    assert!(cluster.ok("status").contains("keyspace rekey dispersed"));
}

#[test]
fn an_addition_whose_answer_was_lost_is_finished_by_the_same_command() {
    let mut cluster = Cluster::start(3);
    [2, 3].into_iter().for_each(|node| cluster.kill(node));
    let add = format!("member add n4 {} --out cluster/n4", free_address());
    cluster
        .run(&format!("{add} --timeout 1"))
        .exits(3)
        .says("run the same command again");
    cluster
        .run("serve cluster/n4")
        .exits(2)
        .says("run that command again");
    [2, 3].into_iter().for_each(|node| cluster.start_node(node));
    cluster.ok(&add);
    cluster.start_node(4);
    becomes_healthy(&cluster);
    assert_eq!(members(&cluster).len(), 4);
}

#[test]
fn the_root_evicts_members_that_are_lost_for_good() {
    let mut cluster = Cluster::start(3);
    cluster.ok("keyspace create votes --consistency voting");
    cluster.ok("put k v --keyspace votes");
    cluster.ok("cert issue app --allow read:* --out app.toml");
    becomes_healthy(&cluster);
    [2, 3].into_iter().for_each(|node| cluster.kill(node));
    assert!(cluster.ok("status").contains("member evict"));
    cluster.sandbox.ok("cluster init other --nodes 1");
    cluster
        .run("member evict n2 n3 --authority other/authority")
        .exits(5);
    cluster.ok("member evict n2 n3 --authority cluster/authority");
    cluster.ok("put after eviction --keyspace votes");
    assert_eq!(cluster.ok("get k --keyspace votes --cluster app.toml"), "v");
    cluster.start_node(2);
    assert_eq!(members(&cluster), ["n1:100"]);
}

/// Kills each node in turn, so the sequencer too. Returns the longest wait for the next commit.
fn longest_stall(nodes: usize) -> Duration {
    let mut cluster = Cluster::start(nodes);
    cluster.ok("keyspace create votes --consistency voting");
    let votes = Client::connect(cluster.credential())
        .unwrap()
        .keyspace("votes")
        .unwrap();
    let load = Load::start(&cluster.credential(), "votes");
    let mut longest = Duration::ZERO;
    for node in (1..=nodes).chain(1..=nodes) {
        load.goes_on();
        let killed_at = Instant::now();
        cluster.kill(node);
        votes.insert("after", node.to_string()).unwrap();
        longest = longest.max(killed_at.elapsed());
        cluster.start_node(node);
        becomes_healthy(&cluster);
    }
    load.finish(&cluster.credential());
    longest
}

#[test]
fn commits_resume_after_any_one_crash() {
    longest_stall(3);
}

#[test]
#[ignore = "timed, so it needs an idle machine"]
fn commits_resume_within_two_seconds() {
    for nodes in [3, 5, 7] {
        let stall = longest_stall(nodes);
        println!("{nodes} nodes: the longest stall was {stall:.2?}");
        assert!(stall < Duration::from_secs(2));
    }
}
