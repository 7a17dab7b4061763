//! The folders of a cluster of the first release that was killed with work in flight. Every later
//! release must finish that work. The keys in the folders guard nothing else.

use std::path::{Path, PathBuf};
use std::time::Duration;
use std::{fs, thread};

use quorate::{Client, KeyspaceStatus, Status, TransactionStatus};

use super::becomes_healthy;
use crate::support::{Cluster, MAX_WAIT, copy_folder, eventually};

/// The keyspaces in which a put and a transaction were cut off. Ending either takes all four nodes.
const INTERRUPTED: [&str; 2] = ["dispersed", "guarded"];
/// The keyspaces that took a write while n4 was down.
const AHEAD_OF_N4: [&str; 3] = ["default", "votes", "causal"];

fn fixture() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("../tests/fixtures/cluster-1-killed")
}

fn lines_of(file: &str) -> Vec<String> {
    let text = fs::read_to_string(fixture().join(file)).unwrap();
    text.lines().map(str::to_owned).collect()
}

/// A copy of the fixture at new addresses, with current certificates and no node running.
fn restored() -> Cluster {
    let cluster = Cluster::init(4, "");
    fs::remove_dir_all(cluster.sandbox.path("cluster")).unwrap();
    copy_folder(&fixture().join("cluster"), &cluster.sandbox.path("cluster")).unwrap();
    let holders = "cluster/n1 cluster/n2 cluster/n3 cluster/n4 cluster/admin.toml";
    for (old, node) in lines_of("addresses").iter().zip(1..) {
        let new = cluster.address(node);
        cluster.ok(&format!("cluster redirect {holders} --map {old}={new}"));
        cluster.ok(&format!(
            "cert renew n{node} --file cluster/n{node} --authority cluster/authority"
        ));
    }
    cluster.ok("cert renew admin --file cluster/admin.toml --authority cluster/authority");
    cluster
}

fn connect(cluster: &Cluster) -> Client {
    let client = Client::connect(cluster.credential()).unwrap();
    client.with_timeout(MAX_WAIT)
}

fn keyspace<'a>(status: &'a Status, name: &str) -> &'a KeyspaceStatus {
    let mut keyspaces = status.keyspaces.iter();
    keyspaces.find(|keyspace| keyspace.name == name).unwrap()
}

/// How many intents each node that is up holds.
fn open_intents(status: &Status, name: &str) -> Vec<u64> {
    let by_node = &keyspace(status, name).figures["undecided_writes"];
    by_node.values().copied().collect()
}

/// The keys that n1 to n3 have committed in `votes`, read from their folders.
fn committed_keys(cluster: &Cluster) -> Vec<String> {
    let mut keys = Vec::new();
    let folders = [1, 2, 3].map(|node| cluster.folder(node));
    quorate::recover(&folders, "votes", |key, _| {
        keys.push(key.escape_ascii().to_string());
        Ok(())
    })
    .unwrap();
    keys
}

/// A node that runs alone can finish nothing that needs a peer, so it shows what its folder holds.
fn assert_work_is_in_flight(mut cluster: Cluster) {
    assert_eq!(committed_keys(&cluster), ["kept", "later"]);

    cluster.start_node_with(1, "--tolerance 0");
    let admin = connect(&cluster).admin();
    let status = eventually("n1 to report", || {
        admin.status().ok().filter(|status| status.members[0].up)
    });
    assert_eq!(open_intents(&status, "default"), [1]);
    for name in INTERRUPTED {
        assert_eq!(open_intents(&status, name), [2], "{name}");
    }
    assert!(keyspace(&status, "moving").moving_to.is_some());

    // With a lower tolerance, the three votes that are in its log decide the round.
    let round = lines_of("round")[0].parse().unwrap();
    eventually("n1 to count the stored votes", || {
        let status = admin.status().ok()?;
        (*status.members[0].figures.get("voting_round")? > round).then_some(())
    });
    cluster.stop(1);
    assert_eq!(committed_keys(&cluster), ["kept", "later", "voted"]);
}

#[test]
fn a_killed_cluster_of_the_first_release_finishes_its_work() {
    assert_work_is_in_flight(restored());

    let mut cluster = restored();
    (1..=4).for_each(|node| cluster.start_node(node));
    let client = connect(&cluster);
    let get = |name: &str, key: &str| {
        let value = client.keyspace(name).unwrap().get(key).unwrap();
        value.map(|value| value.escape_ascii().to_string())
    };
    for id in lines_of("submissions") {
        let outcome = client.submitted(id.parse().unwrap()).wait().unwrap();
        assert_eq!(outcome, TransactionStatus::Committed);
    }
    // These puts were never acknowledged, so either outcome is right.
    let unfinished = INTERRUPTED.map(|name| get(name, "unfinished"));
    let status = eventually("the intents to be resolved, and the move to end", || {
        // Where nodes may be Byzantine, only a client that reads resolves abandoned intents.
        assert_eq!(get("guarded", "gone"), None);
        let status = client.admin().status().ok()?;
        let is_resolved = |name| open_intents(&status, name) == [0; 4];
        let is_done = status.members.iter().all(|member| member.up)
            && keyspace(&status, "moving").moving_to.is_none()
            && INTERRUPTED.into_iter().chain(["default"]).all(is_resolved);
        is_done.then_some(status)
    });
    let mut holders = keyspace(&status, "moving").nodes.clone();
    holders.sort();
    assert_eq!(holders, ["n1", "n2", "n3"]);
    for (name, first_read) in INTERRUPTED.into_iter().zip(unfinished) {
        assert_eq!(get(name, "unfinished"), first_read);
        assert!(first_read.is_none_or(|value| value == format!("in-{name}")));
    }

    let holds = |name, key| assert_eq!(get(name, key), Some(format!("in-{name}")), "{key}");
    for name in AHEAD_OF_N4.into_iter().chain(INTERRUPTED) {
        // The interrupted transactions would have replaced it.
        holds(name, "kept");
        assert_eq!(get(name, "gone"), None);
    }
    for name in AHEAD_OF_N4 {
        holds(name, "later");
    }
    holds("default", "last");
    holds("votes", "voted");
    holds("votes", "queued");
    assert_eq!(get("tally", "kept").unwrap(), "42");

    for node in 1..=4 {
        cluster.ok(&format!("member address n{node} {}", cluster.address(node)));
    }
    becomes_healthy(&cluster);
    // Only n1 and n2 are left, and neither had a piece or a share of this keyspace before the move.
    [3, 4].into_iter().for_each(|node| cluster.kill(node));
    let export = cluster.ok("export --keyspace moving");
    assert_eq!(export, "{\"key\":\"kept\",\"value\":\"in-moving\"}\n");
}

/// Two steps are races, which a busy machine may lose. The test above then fails: write it again.
#[test]
#[ignore = "writes the fixture, if it is missing"]
fn write_the_fixture() {
    if fixture().exists() {
        return;
    }
    let mut cluster = Cluster::start(4);
    for policy in [
        "dispersed --layout dispersed:2 --read 2 --write 4",
        "guarded --faulty 1 --read 2 --write 4",
        "moving --layout dispersed:2 --on n3,n4",
        "votes --consistency voting --secret 2",
        "causal --consistency causal",
        "tally --counter --secret 2 --write-secret 1",
    ] {
        cluster.ok(&format!("keyspace create {policy}"));
    }
    for name in AHEAD_OF_N4.into_iter().chain(INTERRUPTED).chain(["moving"]) {
        for command in ["put gone 1", &format!("put kept in-{name}"), "del gone"] {
            cluster.ok(&format!("{command} --keyspace {name}"));
        }
    }
    cluster.ok("add kept 40 --keyspace tally");
    becomes_healthy(&cluster);

    // For a second after a write, a client sends its intents without first asking who is up.
    let client = connect(&cluster);
    let interrupted = INTERRUPTED.map(|name| client.keyspace(name).unwrap());
    for keyspace in &interrupted {
        keyspace.get("kept").unwrap();
    }
    for keyspace in &interrupted {
        keyspace.remove("gone").unwrap();
    }
    thread::sleep(Duration::from_millis(200));
    cluster.server(4).signal("STOP");
    thread::scope(|scope| {
        for keyspace in &interrupted {
            let hasty = || keyspace.with_timeout(Duration::from_secs(3));
            let value = || format!("in-{}", keyspace.name());
            scope.spawn(move || hasty().insert("unfinished", value()).unwrap_err());
            scope.spawn(move || {
                let swap = hasty().compare_and_swap("kept", Some(value().as_bytes()), None);
                swap.unwrap_err()
            });
        }
        // The writers are waiting for n4, and will find nobody to tell that they give up.
        thread::sleep(Duration::from_millis(600));
        (1..=4).for_each(|node| cluster.kill(node));
    });
    drop((interrupted, client));
    (1..=3).for_each(|node| cluster.start_node(node));

    // The move cannot end without n4, which has half of each value.
    cluster.ok("keyspace move moving --on n1,n2,n3 --no-wait");
    for name in AHEAD_OF_N4 {
        cluster.ok(&format!("put later in-{name} --keyspace {name}"));
    }
    cluster.ok("add kept 2 --keyspace tally");
    let client = connect(&cluster);
    let votes = client.keyspace("votes").unwrap();
    votes.get("later").unwrap();
    thread::sleep(Duration::from_secs(2));

    // Three votes of four decide nothing for nodes that allow for two liars.
    (1..=3).for_each(|node| cluster.kill(node));
    (1..=3).for_each(|node| cluster.start_node_with(node, "--tolerance 2"));
    let submissions = ["voted", "queued"].map(|key| {
        let submitted = client.submit(|transaction| transaction.insert(&votes, key, "in-votes"));
        thread::sleep(Duration::from_secs(4));
        format!("{}\n", submitted.unwrap().id())
    });
    let round = client.admin().status().unwrap().members[0].figures["voting_round"];

    // A put is acknowledged while it is an intent. Its outcome is stored with the next tick.
    let default = client.keyspace("default").unwrap();
    default.insert("last", "in-default").unwrap();
    (1..=3).for_each(|node| cluster.kill(node));

    fs::remove_dir_all(cluster.sandbox.path("cluster/admin.issued")).ok();
    copy_folder(&cluster.sandbox.path("cluster"), &fixture().join("cluster")).unwrap();
    let addresses = [1, 2, 3, 4].map(|node| format!("{}\n", cluster.address(node)));
    for (file, contents) in [
        (".gitattributes", "* binary\n".to_owned()),
        ("addresses", addresses.concat()),
        ("round", format!("{round}\n")),
        ("submissions", submissions.concat()),
    ] {
        fs::write(fixture().join(file), contents).unwrap();
    }
}
