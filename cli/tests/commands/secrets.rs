//! Secret keyspaces on real folders: what the files and logs hold, and the way back from a disaster.

use std::collections::BTreeMap;
use std::fs;

use base64::Engine as _;
use base64::engine::general_purpose::STANDARD_NO_PAD as BASE64;
use quorate_protocol::secrecy::{Share, combine, read_share};
use quorate_replication::folder::{ClientFile, NodeFolder};

use crate::support::{Cluster, Ran, Server, eventually};

/// It does not repeat itself, so compression leaves it whole.
const MARK: &str = "Zq7xW1vK9mTr3LpB";

/// A cluster whose nodes and commands log all that they can.
struct Watched {
    servers: BTreeMap<usize, Server>,
    cluster: Cluster,
    logs: String,
}

impl Watched {
    fn start(nodes: usize) -> Self {
        let (servers, logs) = (BTreeMap::new(), String::new());
        let mut watched = Self {
            servers,
            cluster: Cluster::init(nodes, ""),
            logs,
        };
        (1..=nodes).for_each(|node| watched.start_node(node));
        watched
    }

    fn start_node(&mut self, node: usize) {
        let mut command = self
            .cluster
            .sandbox
            .command(&format!("serve cluster/n{node}"));
        self.servers
            .insert(node, Server::start(command.env("QUORATE_LOG", "trace")));
    }

    fn kill(&mut self, node: usize) {
        self.logs += &self.servers.remove(&node).unwrap().log();
    }

    fn run(&mut self, arguments: &str) -> Ran {
        let mut command = self
            .cluster
            .sandbox
            .command(&format!("{arguments} --timeout 30"));
        command.env("QUORATE_CLUSTER", self.cluster.credential());
        let ran = Ran::of(command.env("QUORATE_LOG", "trace"));
        self.logs += &ran.stderr;
        ran
    }

    /// Each node's shares, by the names of their files.
    fn shares(&self, node: usize) -> BTreeMap<String, Share> {
        let files = self
            .cluster
            .sandbox
            .files(format!("cluster/n{node}/shares"));
        let share = |(path, contents): (std::path::PathBuf, Vec<u8>)| {
            let name = path.file_name()?.to_str()?.to_owned();
            Some((name, read_share(&contents)?.1))
        };
        files.into_iter().filter_map(share).collect()
    }

    /// The keys that all running nodes' shares make, and each node's shares.
    fn secrets(&self) -> (Vec<[u8; 32]>, Vec<Vec<[u8; 32]>>) {
        let nodes: Vec<_> = self.servers.keys().map(|&node| self.shares(node)).collect();
        let key = |name: &String| {
            let points = nodes
                .iter()
                .map(|shares| (shares[name].seat, &shares[name].value));
            *combine(&points.collect::<Vec<_>>()).unwrap().expose()
        };
        let values = |shares: &BTreeMap<_, Share>| {
            shares.values().map(|share| *share.value.expose()).collect()
        };
        (
            nodes[0].keys().map(key).collect(),
            nodes.iter().map(values).collect(),
        )
    }
}

/// Looks for the bytes themselves, and for the ways in which a program might print them.
fn holds(haystack: &[u8], secret: &[u8]) -> bool {
    let hex: String = secret.iter().map(|byte| format!("{byte:02x}")).collect();
    let listed = format!("{:?}", &secret[..12]).replace(']', "");
    let printed = [
        hex,
        listed,
        BASE64.encode(&secret[..15]),
        secret.escape_ascii().to_string(),
    ];
    let mut needles = printed.iter().map(String::as_bytes).chain([secret]);
    needles.any(|needle| memchr::memmem::find(haystack, needle).is_some())
}

#[test]
fn no_file_and_no_log_holds_a_value_a_key_or_the_share_of_another_node() {
    let mut watched = Watched::start(4);
    let keyspaces = [
        ("copies", "--secret 2"),
        ("pieces", "--layout dispersed:2"),
        ("ledger", "--consistency voting --secret 2"),
        ("notes", "--consistency causal --faulty 1 --secret 2"),
    ];
    let put = |watched: &mut Watched, round: u32| {
        for (name, _) in keyspaces {
            watched
                .run(&format!("put k {MARK}-{round} --keyspace {name}"))
                .ok();
        }
    };
    for (name, flags) in keyspaces {
        watched.run(&format!("keyspace create {name} {flags}")).ok();
    }
    put(&mut watched, 1);
    let (old_keys, old_shares) = watched.secrets();
    watched.kill(4);
    put(&mut watched, 2);
    for (name, _) in keyspaces {
        let outcome = watched.run(&format!("keyspace rekey {name}")).ok();
        assert!(
            outcome.contains("now uses key 2") && outcome.contains("n4 may hold"),
            "{outcome}"
        );
    }
    watched.kill(1);
    watched.start_node(1);
    watched.start_node(4);
    put(&mut watched, 3);
    for (name, _) in keyspaces {
        eventually("the re-key to finish", || {
            let outcome = watched.run(&format!("keyspace rekey {name}")).ok();
            (!outcome.contains("old key is kept")).then_some(())
        });
        assert_eq!(
            watched.run(&format!("get k --keyspace {name}")).ok(),
            format!("{MARK}-3")
        );
    }
    watched.run("status");
    let (new_keys, new_shares) = watched.secrets();
    assert_eq!((old_keys.len(), new_keys.len()), (4, 4));
    let control = "Hy2sE8uC5oGa4NfJ";
    watched.run(&format!("put k {control}")).ok();
    (1..=4).for_each(|node| watched.kill(node));

    let everywhere = old_keys
        .iter()
        .chain(&new_keys)
        .chain(old_shares.iter().flatten());
    let everywhere: Vec<&[u8]> = everywhere
        .map(|key| &key[..])
        .chain([MARK.as_bytes()])
        .collect();
    let mut found_control = false;
    for (path, contents) in watched.cluster.sandbox.files("cluster") {
        found_control |= holds(&contents, control.as_bytes());
        assert!(
            !everywhere.iter().any(|secret| holds(&contents, secret)),
            "{path:?}"
        );
        for (node, shares) in (1..).zip(&new_shares) {
            let is_own = path.starts_with(watched.cluster.folder(node).join("shares"));
            assert_eq!(
                shares.iter().any(|share| holds(&contents, share)),
                is_own,
                "{path:?}"
            );
        }
    }
    assert!(found_control, "the search finds a value that is not secret");
    let mut unlogged = everywhere
        .into_iter()
        .chain(new_shares.iter().flatten().map(|share| &share[..]));
    assert!(!unlogged.any(|secret| holds(watched.logs.as_bytes(), secret)));
}

#[test]
fn fewer_folders_than_the_threshold_give_nothing_and_that_many_give_everything() {
    let mut cluster = Cluster::start(4);
    let keyspaces = [
        ("copies", "--secret 3"),
        ("pieces", "--layout dispersed:3"),
        ("ledger", "--consistency voting --secret 3"),
        ("notes", "--consistency monotonic --faulty 1 --secret 3"),
    ];
    for (name, flags) in keyspaces {
        cluster.ok(&format!("keyspace create {name} {flags}"));
        for write in ["put a old", "put a new", "put b gone", "del b"] {
            cluster.ok(&format!("{write} --keyspace {name}"));
        }
        // Besides the new key, this leaves the values on every node.
        cluster.ok(&format!("keyspace rekey {name}"));
    }
    cluster.ok("keyspace create visits --counter --secret 3 --write-secret 1");
    cluster.ok("add a 40 --keyspace visits");
    cluster.ok("add a 2 --keyspace visits");

    // With a node's own key and certificate, in the place of a client's.
    cluster.kill(1);
    let stolen = NodeFolder::open(cluster.folder(1)).unwrap();
    let file = cluster.sandbox.path("thief.toml");
    let mut thief = ClientFile::read(cluster.credential()).unwrap();
    thief.credential = stolen.credential();
    thief.create(&file).unwrap();
    for (name, _) in keyspaces {
        let refused = cluster.run(&format!("get a --keyspace {name} --cluster thief.toml"));
        assert!(
            matches!(refused.status, Some(2 | 5)) && refused.stdout.is_empty(),
            "{refused}"
        );
    }
    cluster
        .run("recover cluster/n1 cluster/n2 --keyspace copies")
        .exits(3)
        .says("is locked");

    (2..=4).for_each(|node| cluster.kill(node));
    fs::remove_dir_all(cluster.folder(2)).unwrap();
    let sandbox = &cluster.sandbox;
    let expected = keyspaces.map(|(name, _)| (name, "new"));
    for (name, value) in expected.into_iter().chain([("visits", "42")]) {
        let refused = sandbox.run(&format!("recover cluster/n1 cluster/n3 --keyspace {name}"));
        assert!(
            refused
                .exits(3)
                .says("needs the shares of 3 nodes")
                .stdout
                .is_empty()
        );
        let rows = sandbox.ok(&format!(
            "recover cluster/n1 cluster/n3 cluster/n4 --keyspace {name}"
        ));
        assert_eq!(
            rows,
            format!("{{\"key\":\"a\",\"value\":\"{value}\"}}\n"),
            "{name}"
        );
    }
    sandbox
        .run("recover cluster/n1 cluster/n3 cluster/n1 --keyspace copies")
        .exits(2);
    sandbox
        .run("recover cluster/n1 --keyspace nothing")
        .exits(2)
        .says("no keyspace");
    sandbox.run("recover cluster/n2").exits(2);
}
