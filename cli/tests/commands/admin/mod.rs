//! Operating a cluster of real processes.

mod backup;
mod certificates;
mod fixture;
mod keyspaces;
mod killed;
mod load;
mod members;
mod status;
mod upgrade;

use serde_json::Value;

use crate::support::{Cluster, Server, eventually};

fn status(cluster: &Cluster) -> Value {
    serde_json::from_str(&cluster.ok("status --json")).unwrap()
}

/// Waits until the cluster has nothing to report.
#[track_caller]
fn becomes_healthy(cluster: &Cluster) {
    let mut tries = 0;
    eventually("a healthy cluster", || {
        let status = status(cluster);
        tries += 1;
        if tries % 100 == 0 {
            eprintln!("{:#}", status["concerns"]);
        }
        (status["health"] == "healthy").then_some(())
    });
}

/// Serves a folder other than the cluster's own `nN`.
fn serve(cluster: &Cluster, folder: &str) -> Server {
    Server::start(&mut cluster.sandbox.command(&format!("serve {folder}")))
}

/// A name and a policy for each kind of keyspace that three nodes can hold.
const KINDS: [(&str, &str); 7] = [
    ("fragments", "--layout fragments:2"),
    ("dispersed", "--layout dispersed:2"),
    ("guarded", "--faulty 1 --read 2 --write 3"),
    ("votes", "--consistency voting --secret 2"),
    ("monotonic", "--consistency monotonic"),
    ("causal", "--consistency causal"),
    ("tally", "--counter --secret 2 --write-secret 1"),
];

/// Creates every kind of keyspace, each with a live key and, where it can, a deleted one.
fn fill_every_kind(cluster: &Cluster) {
    for (name, policy) in KINDS {
        cluster.ok(&format!("keyspace create {name} {policy}"));
    }
    for name in plain_keyspaces() {
        for command in ["put gone 1", &format!("put kept in-{name}"), "del gone"] {
            cluster.ok(&format!("{command} --keyspace {name}"));
        }
    }
    for amount in [40, 2] {
        cluster.ok(&format!("add kept {amount} --keyspace tally"));
    }
}

#[track_caller]
fn assert_every_kind_is_intact(cluster: &Cluster) {
    for name in plain_keyspaces() {
        let expected = format!("{{\"key\":\"kept\",\"value\":\"in-{name}\"}}\n");
        assert_eq!(cluster.ok(&format!("export --keyspace {name}")), expected);
    }
    assert_eq!(cluster.ok("get kept --keyspace tally").trim_end(), "42");
}

fn plain_keyspaces() -> impl Iterator<Item = &'static str> {
    let names = KINDS.iter().map(|(name, _)| *name);
    names.filter(|name| *name != "tally").chain(["default"])
}
