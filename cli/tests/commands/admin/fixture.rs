//! The folders of a stopped cluster in each format version, and a backup as the first release wrote
//! it. Every later release must open them all. The keys in them guard nothing else.

use std::fs;
use std::path::{Path, PathBuf};

use quorate_replication::folder::ClientFile;

use super::{assert_every_kind_is_intact, becomes_healthy, fill_every_kind, status};
use crate::support::{Cluster, copy_folder};

const NEWEST_VERSION: u32 = 2;

fn fixture(version: u32) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join(format!("../tests/fixtures/cluster-{version}"))
}

#[test]
fn the_folders_of_the_first_release_start_at_new_addresses_and_are_upgraded() {
    let mut cluster = start_at_new_addresses(1);
    let version_line = |cluster: &Cluster| {
        let text = fs::read_to_string(cluster.credential()).unwrap();
        text.lines()
            .find(|line| line.starts_with("version"))
            .map(str::to_owned)
    };
    assert!(
        cluster
            .ok("status")
            .contains("see `quorate cluster upgrade`")
    );
    cluster
        .run("cluster upgrade --dry-run")
        .exits(0)
        .says("Nothing was changed");
    cluster.stop(3);
    cluster
        .run("cluster upgrade --timeout 2")
        .exits(3)
        .says("no answer came: n3");
    cluster.start_node(3);
    assert_eq!(status(&cluster)["feature_level"], 1);
    assert_eq!(version_line(&cluster).unwrap(), "version = 1");

    cluster
        .run("cluster upgrade")
        .exits(0)
        .says("cannot be undone")
        .says("from 1 to 2");
    cluster
        .run("cluster upgrade")
        .exits(0)
        .says("level 2 already");
    assert_eq!(version_line(&cluster).unwrap(), "version = 2");
    (1..=3).for_each(|node| cluster.kill(node));
    (1..=3).for_each(|node| cluster.start_node(node));
    assert_every_kind_is_intact(&cluster);
    let status = status(&cluster);
    assert_eq!(status["feature_level"], 2);
    assert_eq!(status["members"][2]["release"], env!("CARGO_PKG_VERSION"));
}

#[test]
fn the_folders_of_version_2_start_at_new_addresses() {
    assert_eq!(status(&start_at_new_addresses(2))["feature_level"], 2);
}

/// This is also how an operator restores copies of all folders on other machines, years later.
fn start_at_new_addresses(version: u32) -> Cluster {
    let mut cluster = Cluster::init(3, "");
    fs::remove_dir_all(cluster.sandbox.path("cluster")).unwrap();
    copy_folder(
        &fixture(version).join("cluster"),
        &cluster.sandbox.path("cluster"),
    )
    .unwrap();
    let catalog = ClientFile::read(cluster.credential()).unwrap().catalog;
    for (member, node) in catalog.members.values().zip(1..) {
        let map = format!("{}={}", member.address, cluster.address(node));
        cluster.ok(&format!("cluster redirect cluster/n1 cluster/n2 cluster/n3 cluster/admin.toml cluster/revoked.toml --map {map}"));
        cluster.ok(&format!(
            "cert renew n{node} --file cluster/n{node} --authority cluster/authority"
        ));
    }
    cluster.ok("cert renew admin");
    (1..=3).for_each(|node| cluster.start_node(node));

    assert_every_kind_is_intact(&cluster);
    cluster
        .run("get kept --cluster cluster/revoked.toml")
        .exits(5);
    for node in 1..=3 {
        cluster.ok(&format!("member address n{node} {}", cluster.address(node)));
    }
    cluster.ok("keyspace rekey votes");
    cluster.ok("add kept 0 --keyspace tally");
    becomes_healthy(&cluster);
    assert_every_kind_is_intact(&cluster);
    cluster
}

#[test]
fn a_backup_of_the_first_release_is_restored() {
    let cluster = Cluster::start(3);
    copy_folder(&fixture(1).join("backup"), &cluster.sandbox.path("backup")).unwrap();
    cluster.ok("cluster restore backup");
    assert_every_kind_is_intact(&cluster);
}

/// A new format gets a new fixture beside the old one, which is never written again.
#[test]
#[ignore = "writes the fixture, if it is missing"]
fn write_the_fixture() {
    if fixture(NEWEST_VERSION).exists() {
        return;
    }
    let mut cluster = Cluster::start(3);
    cluster.ok("cert issue revoked --allow read:* --days 7000 --out cluster/revoked.toml");
    cluster.ok("cert revoke revoked");
    fill_every_kind(&cluster);
    cluster.ok("keyspace rekey dispersed");
    becomes_healthy(&cluster);
    (1..=3).for_each(|node| cluster.stop(node));
    fs::remove_dir_all(cluster.sandbox.path("cluster/admin.issued")).unwrap();
    let kept = fixture(NEWEST_VERSION).join("cluster");
    copy_folder(&cluster.sandbox.path("cluster"), &kept).unwrap();
}
