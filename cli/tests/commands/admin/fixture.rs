//! The folders of a stopped cluster, and a backup of it, as the first release wrote them. Every
//! later release must open both. The keys in them guard nothing else.

use std::fs;
use std::path::{Path, PathBuf};

use quorate_replication::folder::ClientFile;

use super::{assert_every_kind_is_intact, becomes_healthy, fill_every_kind};
use crate::support::{Cluster, copy_folder};

fn fixture() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("../tests/fixtures/cluster-1")
}

/// This is also how an operator restores copies of all folders on other machines, years later.
#[test]
fn the_folders_of_the_first_release_start_at_new_addresses() {
    let mut cluster = Cluster::init(3, "");
    fs::remove_dir_all(cluster.sandbox.path("cluster")).unwrap();
    copy_folder(&fixture().join("cluster"), &cluster.sandbox.path("cluster")).unwrap();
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
}

#[test]
fn a_backup_of_the_first_release_is_restored() {
    let cluster = Cluster::start(3);
    copy_folder(&fixture().join("backup"), &cluster.sandbox.path("backup")).unwrap();
    cluster.ok("cluster restore backup");
    assert_every_kind_is_intact(&cluster);
}

/// A new format gets a new fixture beside the old one, which is never written again.
#[test]
#[ignore = "writes the fixture, if it is missing"]
fn write_the_fixture() {
    if fixture().exists() {
        return;
    }
    let mut cluster = Cluster::start(3);
    cluster.ok("cert issue revoked --allow read:* --days 7000 --out cluster/revoked.toml");
    cluster.ok("cert revoke revoked");
    fill_every_kind(&cluster);
    cluster.ok("keyspace rekey dispersed");
    cluster.ok("cluster backup backup --with-secrets");
    becomes_healthy(&cluster);
    (1..=3).for_each(|node| cluster.stop(node));
    fs::remove_dir_all(cluster.sandbox.path("cluster/admin.issued")).unwrap();
    for folder in ["cluster", "backup"] {
        copy_folder(&cluster.sandbox.path(folder), &fixture().join(folder)).unwrap();
    }
}
