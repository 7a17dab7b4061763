//! Monotonic and causal keyspaces on real nodes, with a new process for each command.

use std::fs;

use crate::support::{Cluster, copy_folder};

fn roll_back(cluster: &mut Cluster, node: usize) {
    cluster.kill(node);
    fs::remove_dir_all(cluster.folder(node)).unwrap();
    copy_folder(&cluster.sandbox.path("copy"), &cluster.folder(node)).unwrap();
}

#[test]
fn a_rolled_back_node_never_takes_a_later_process_back_in_time() {
    let mut cluster = Cluster::start(4);
    cluster.ok("keyspace create notes --consistency causal --faulty 1");
    cluster.ok("cert issue ann --allow read:notes --allow write:notes --out ann.toml");
    let ann = "--keyspace notes --cluster ann.toml";
    cluster.ok(&format!("put key 0 {ann}"));
    cluster.stop(4);
    cluster.stop(1);
    copy_folder(&cluster.folder(1), &cluster.sandbox.path("copy")).unwrap();
    cluster.start_node(1);

    // Clients ask n1 first. It forgets this write, and n4 misses it, so neither can tell.
    cluster.ok(&format!("put key 1 {ann}"));
    cluster.stop(2);
    cluster.stop(3);
    roll_back(&mut cluster, 1);
    cluster.start_node(1);
    cluster.start_node(4);
    let stale = cluster.run(&format!("get key {ann} --timeout 1"));
    assert_eq!(stale.exits(3).text(), "");
    cluster.start_node(3);
    cluster.start_node(2);
    assert_eq!(cluster.ok(&format!("get key {ann}")), "1");

    // By the last of these rounds the context has been folded.
    for round in 2..=4 {
        cluster.ok(&format!("put key {round} {ann}"));
        for other in 0..8 {
            cluster.ok(&format!("put other-{round}-{other} . {ann}"));
        }
        roll_back(&mut cluster, 1);
        cluster.start_node(1);
        assert_eq!(cluster.ok(&format!("get key {ann}")), round.to_string());
    }
}

#[test]
fn the_commands_work_on_a_secret_keyspace_with_untrusted_writers() {
    let mut cluster = Cluster::start(4);
    cluster
        .ok("keyspace create notes --consistency causal --faulty 1 --untrusted-writers --secret 2");
    let on_notes =
        |cluster: &Cluster, command: &str| cluster.run(&format!("{command} --keyspace notes"));
    let rows: String = (0..700)
        .map(|row| format!("{row:03},plain{row}\n"))
        .collect();
    cluster.sandbox.write("rows.csv", rows);
    on_notes(&cluster, "import rows.csv --no-header --value 2").ok();
    on_notes(&cluster, "del 001").ok();
    cluster.ok("keyspace rekey notes");
    let listed = on_notes(&cluster, "scan --limit 2").ok();
    assert_eq!(listed, "000\tplain0\n002\tplain2\n");
    assert_eq!(on_notes(&cluster, "export").ok().lines().count(), 699);
    let refused = on_notes(&cluster, "cas 000 --absent new");
    refused.exits(2).says("quorum and voting");
    for contents in cluster.sandbox.files("cluster").values() {
        assert!(!contents.windows(8).any(|bytes| bytes == b"plain699"));
    }

    on_notes(&cluster, "put draft 1 --session drafts").ok();
    on_notes(&cluster, "context rebuild").ok();
    assert_eq!(on_notes(&cluster, "get draft").ok(), "1");
    cluster.kill(4);
    let rebuilt = on_notes(&cluster, "context rebuild --timeout 1");
    rebuilt.exits(3).says("n4");
    on_notes(&cluster, "context rebuild --available").ok();
    on_notes(&cluster, "context reset").ok();
    cluster
        .run("get key --session drafts")
        .exits(2)
        .says("causal");
}
