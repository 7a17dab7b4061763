//! Herlihy and Tygar's rollback, played on real folders: a write reaches the first nodes, the folder
//! of n3 is swapped for an older copy, and a reader meets that copy and the nodes that missed it.

use std::fs;
use std::sync::Arc;
use std::time::Duration;

use quorate::{CheckedPolicy, ErrorKind, Policy, Result, Value};
use quorate_replication::folder::{ClientFile, NodeFolder};

use crate::files::copy_folder;
use crate::support::Cluster;

const NODES: usize = 5;

fn cluster_with(policy: CheckedPolicy) -> Cluster {
    let cluster = Cluster::init(NODES);
    let plant = |file: &mut ClientFile| {
        let catalog = Arc::make_mut(&mut file.catalog);
        for entry in catalog.keyspaces.values_mut() {
            Arc::make_mut(entry).policy = policy;
        }
        catalog.endorse_all(&file.credential);
        (1..=NODES)
            .try_for_each(|node| NodeFolder::enrol(&cluster.path(&format!("n{node}")), catalog))
    };
    ClientFile::update(&cluster.path("admin.toml"), plant).unwrap();
    cluster
}

fn run_only(cluster: &mut Cluster, nodes: &[usize]) {
    cluster.nodes.clear();
    cluster.nodes = nodes.iter().map(|&node| cluster.start_node(node)).collect();
}

/// Leaves n3 rolled back, and running with the nodes that missed the new value.
fn roll_back(policy: CheckedPolicy) -> Cluster {
    let mut cluster = cluster_with(policy);
    let all = [1, 2, 3, 4, 5];
    let (first, last) = (&all[..policy.write()], &all[NODES - policy.write()..]);
    run_only(&mut cluster, last);
    cluster.keyspace().insert("k", "old").unwrap();
    run_only(&mut cluster, &[]);
    copy_folder(&cluster.path("n3"), &cluster.path("older")).unwrap();
    run_only(&mut cluster, first);
    cluster.keyspace().insert("k", "new").unwrap();
    run_only(&mut cluster, &[]);
    fs::remove_dir_all(cluster.path("n3")).unwrap();
    fs::rename(cluster.path("older"), cluster.path("n3")).unwrap();
    run_only(&mut cluster, &[&[3], &all[policy.write()..]].concat());
    cluster
}

fn read(cluster: &Cluster, seconds: u64) -> Result<Option<Value>> {
    cluster
        .keyspace()
        .with_timeout(Duration::from_secs(seconds))
        .get("k")
}

#[test]
fn a_rolled_back_folder_deceives_quorums_that_overlap_too_little() {
    let too_small = Policy::quorum().faulty(1).read(3).write(3);
    assert!(too_small.check(NODES).is_err());
    let cluster = roll_back(too_small.unchecked(NODES));
    assert_eq!(read(&cluster, 60).unwrap().unwrap(), "old");
}

#[test]
fn a_rolled_back_folder_does_not_deceive_quorums_that_allow_for_it() {
    let mut cluster = roll_back(
        Policy::quorum()
            .faulty(1)
            .read(3)
            .write(4)
            .check(NODES)
            .unwrap(),
    );
    assert_eq!(
        read(&cluster, 1).unwrap_err().kind(),
        ErrorKind::Unavailable
    );
    for node in [4, 2, 1] {
        cluster.nodes.push(cluster.start_node(node));
        match read(&cluster, if node == 1 { 60 } else { 1 }) {
            Err(error) if node != 1 => assert_eq!(error.kind(), ErrorKind::Unavailable),
            seen => assert_eq!(seen.unwrap().unwrap(), "new"),
        }
    }
}
