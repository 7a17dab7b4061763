//! Backing a cluster up, and restoring it into another.

use super::{assert_every_kind_is_intact, fill_every_kind, status};
use crate::support::Cluster;

fn policies(cluster: &Cluster) -> Vec<String> {
    let describe = |keyspace: &serde_json::Value| {
        format!(
            "{} {} {}",
            keyspace["name"], keyspace["policy"], keyspace["nodes"]
        )
    };
    status(cluster)["keyspaces"]
        .as_array()
        .unwrap()
        .iter()
        .map(describe)
        .collect()
}

#[test]
fn every_kind_of_keyspace_is_restored_with_its_policy() {
    let mut old = Cluster::start(3);
    fill_every_kind(&old);
    old.ok("keyspace create placed --on n2,n3");
    old.run("cluster backup saved")
        .exits(2)
        .says("--with-secrets");
    old.ok("cluster backup saved --with-secrets");
    old.run("cluster backup saved --with-secrets")
        .exits(2)
        .says("exists already");
    old.ok("cluster backup public --without-secrets");
    assert_eq!(old.sandbox.ok("get kept --db public"), "in-default");
    old.sandbox
        .run("get kept --db public --keyspace dispersed")
        .exits(2);
    let (expected, restore) = (
        policies(&old),
        format!("cluster restore {}", old.sandbox.path("saved").display()),
    );

    (2..=3).for_each(|node| old.kill(node));
    old.run("cluster backup failed --with-secrets --timeout 0.5")
        .exits(3);
    assert!(!old.sandbox.path("failed").exists());

    let small = Cluster::start(1);
    small.run(&restore).exits(2).says("create it first");
    small.run("get kept").exits(1);

    let new = Cluster::start(3);
    new.ok(&restore);
    assert_eq!(policies(&new), expected);
    assert_every_kind_is_intact(&new);
    new.run(&restore).exits(2).says("--overwrite");
    new.ok(&format!("{restore} --overwrite"));
    assert_every_kind_is_intact(&new);
}

#[test]
fn an_ordinary_database_is_not_taken_for_a_backup() {
    let cluster = Cluster::init(1, "");
    cluster.sandbox.ok("put k v --db plain");
    cluster
        .run("cluster restore plain")
        .exits(2)
        .says("not a finished backup");
}

#[test]
fn a_backup_in_a_later_format_is_refused() {
    let cluster = Cluster::init(1, "");
    let put = r#"put manifest {"version":2} --keyspace .cluster --db later"#;
    cluster.sandbox.ok(put);
    cluster
        .run("cluster restore later")
        .exits(2)
        .says("use a newer release");
}
