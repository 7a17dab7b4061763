//! Creating, moving and dropping keyspaces, and what their layouts cost.

use std::path::Path;

use quorate::Client;
use rand::{Rng, SeedableRng};

use super::status;
use crate::support::{Cluster, eventually};

#[test]
fn a_keyspace_is_tried_created_moved_and_dropped() {
    let mut cluster = Cluster::start(3);
    let plan = cluster.ok("keyspace create photos --layout dispersed:2 --dry-run");
    assert!(
        plan.contains("can lose 1 node") && plan.contains("1.5×"),
        "{plan}"
    );
    cluster
        .run("keyspace create photos --read 1 --write 2")
        .exits(2)
        .says("r + w ≥ n + 1 + b");
    cluster
        .run("keyspace create photos --on n1,n9")
        .exits(2)
        .says("no member n9");
    cluster.run("keyspace show photos").exits(2);

    cluster.ok("keyspace create photos --on n1 --secret 1");
    cluster
        .run("keyspace create photos")
        .exits(2)
        .says("exists already");
    cluster.ok("put k v --keyspace photos");
    cluster.ok("keyspace move photos --on n2,n3 --dry-run");
    cluster.ok("keyspace drop photos --dry-run");
    assert_eq!(
        status(&cluster)["keyspaces"][1]["nodes"],
        serde_json::json!(["n1"])
    );
    cluster.ok("keyspace move photos --on n2,n3");
    cluster.kill(1);
    assert_eq!(cluster.ok("get k --keyspace photos"), "v");
    cluster
        .run("keyspace move photos --on n1")
        .exits(3)
        .says("first start or replace n1");

    cluster.ok("keyspace rekey photos");
    assert!(cluster.ok("keyspace show photos").contains("key epoch: 2"));
    cluster.run("keyspace drop default").exits(2);
    cluster.ok("keyspace drop photos");
    assert!(!cluster.ok("keyspace list").contains("photos"));
    cluster.ok("keyspace create photos");
    cluster.run("get k --keyspace photos").exits(1);
}

fn disk_bytes(path: &Path) -> u64 {
    match std::fs::read_dir(path) {
        Ok(entries) => entries
            .flatten()
            .map(|entry| disk_bytes(&entry.path()))
            .sum(),
        Err(_) => path.metadata().map_or(0, |file| file.len()),
    }
}

/// Writes and reads with each node down in some pair, and waits for the storage to reach `factor`.
fn storage_settles_at(layout: &str, factor: f64, values: usize) {
    const VALUE_BYTES: usize = 64 << 10;
    let mut cluster = Cluster::start(5);
    cluster.ok(&format!(
        "keyspace create data --layout {layout} --read 3 --write 3"
    ));
    let data = Client::connect(cluster.credential())
        .unwrap()
        .keyspace("data")
        .unwrap();
    let value = |key: usize| {
        let mut value = vec![0; VALUE_BYTES];
        rand::rngs::StdRng::seed_from_u64(key as u64).fill_bytes(&mut value);
        value
    };
    let pairs = (1..=5).flat_map(|one| (one + 1..=5).map(move |other| [one, other]));
    for (turn, pair) in pairs.enumerate() {
        pair.iter().for_each(|&node| cluster.kill(node));
        let (first, end) = (turn * values / 10, (turn + 1) * values / 10);
        for key in first..end {
            data.insert(key.to_string(), value(key)).unwrap();
        }
        for key in (0..end).step_by(values / 20) {
            assert!(
                data.get(key.to_string()).unwrap().unwrap()[..] == value(key),
                "key {key}"
            );
        }
        pair.iter().for_each(|&node| cluster.start_node(node));
    }
    let share = |bytes: u64| bytes as f64 / (values * VALUE_BYTES) as f64;
    let stored = eventually("the stored bytes to settle", || {
        let report = status(&cluster);
        let by_node = report["keyspaces"][1]["figures"]["stored_bytes"].as_object()?;
        let stored = share(by_node.values().filter_map(|bytes| bytes.as_u64()).sum());
        (report["health"] == "healthy" && (stored / factor - 1.0).abs() < 0.1).then_some(stored)
    });
    let on_disk = eventually("the disk space to come back", || {
        let on_disk = share((1..=5).map(|node| disk_bytes(&cluster.folder(node))).sum());
        (on_disk < factor * 1.1).then_some(on_disk)
    });
    println!("{layout}: {stored:.3}× stored, {on_disk:.3}× on disk");
}

#[test]
#[ignore = "writes a few hundred MiB"]
fn dispersed_pieces_take_five_thirds_of_the_data() {
    storage_settles_at("dispersed:3", 5.0 / 3.0, 1000);
}

#[test]
#[ignore = "writes a few hundred MiB"]
fn fragments_take_three_times_the_data() {
    storage_settles_at("fragments:3", 3.0, 1000);
}

#[test]
#[ignore = "writes a few hundred MiB"]
fn copies_take_five_times_the_data() {
    storage_settles_at("copies", 5.0, 1000);
}
