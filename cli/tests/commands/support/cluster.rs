//! A cluster of real `quorate serve` processes on loopback, in `cluster/` of a sandbox.

use std::collections::BTreeMap;
use std::net::{Ipv4Addr, SocketAddr, TcpListener};
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicU8, Ordering};

use super::sandbox::QUORATE;
use super::{Ran, Sandbox, Server};

/// Nodes are numbered from 1, as their names are.
pub struct Cluster {
    // First, so that the nodes end before their folders go.
    servers: BTreeMap<usize, Server>,
    addresses: Vec<SocketAddr>,
    pub sandbox: Sandbox,
}

impl Cluster {
    /// A new cluster with all its nodes running.
    pub fn start(nodes: usize) -> Self {
        let mut cluster = Self::init(nodes, "");
        (1..=nodes).for_each(|node| cluster.start_node(node));
        cluster
    }

    /// A new cluster with no node running. `flags` go to `cluster init`.
    pub fn init(nodes: usize, flags: &str) -> Self {
        Self::init_with(Path::new(QUORATE), nodes, flags)
    }

    pub fn init_with(program: &Path, nodes: usize, flags: &str) -> Self {
        let sandbox = Sandbox::new();
        let addresses: Vec<_> = (0..nodes).map(|_| free_address()).collect();
        let member = |(address, node)| format!("--node n{node}={address} ");
        let members: String = addresses.iter().zip(1..).map(member).collect();
        let arguments = format!("cluster init cluster {members} {flags}");
        Ran::of(&mut sandbox.command_of(program, &arguments)).ok();
        Self {
            servers: BTreeMap::new(),
            addresses,
            sandbox,
        }
    }

    pub fn address(&self, node: usize) -> SocketAddr {
        self.addresses[node - 1]
    }

    pub fn folder(&self, node: usize) -> PathBuf {
        self.sandbox.path(format!("cluster/n{node}"))
    }

    pub fn credential(&self) -> PathBuf {
        self.sandbox.path("cluster/admin.toml")
    }

    /// Serves `cluster/nNODE`, which may be the folder of a member added later.
    pub fn start_node(&mut self, node: usize) {
        self.start_node_with(node, "");
    }

    pub fn start_node_with(&mut self, node: usize, flags: &str) {
        self.start_node_of(Path::new(QUORATE), node, flags);
    }

    pub fn start_node_of(&mut self, program: &Path, node: usize, flags: &str) {
        assert!(!self.servers.contains_key(&node), "n{node} is running");
        let mut command = self
            .sandbox
            .command_of(program, &format!("serve cluster/n{node} {flags}"));
        self.servers.insert(node, Server::start(&mut command));
    }

    pub fn server(&mut self, node: usize) -> &mut Server {
        self.servers.get_mut(&node).expect("the node is running")
    }

    /// SIGKILL.
    pub fn kill(&mut self, node: usize) {
        assert!(self.server(node).is_running(), "n{node} ended by itself");
        self.servers.remove(&node);
    }

    /// SIGTERM, which must end the node with status 0.
    pub fn stop(&mut self, node: usize) {
        assert_eq!(
            self.server(node).stop().code(),
            Some(0),
            "n{node} did not stop cleanly"
        );
        self.servers.remove(&node);
    }

    /// Runs a command as the administrator, unless it names another `--cluster` file.
    pub fn run(&self, arguments: &str) -> Ran {
        Ran::of(
            self.sandbox
                .command(arguments)
                .env("QUORATE_CLUSTER", self.credential()),
        )
    }

    #[track_caller]
    pub fn ok(&self, arguments: &str) -> String {
        self.run(arguments).ok()
    }
}

/// A loopback address for one node.
///
/// Where the system has all of 127/8, each node gets a host of its own. Then no outgoing connection
/// and no other test can take its port while it is down.
pub fn free_address() -> SocketAddr {
    static NEXT: AtomicU8 = AtomicU8::new(0);
    let [.., high, low] = std::process::id().to_be_bytes();
    let own = Ipv4Addr::new(
        127,
        high | 0x80,
        low,
        NEXT.fetch_add(1, Ordering::Relaxed) % 254 + 1,
    );
    let listener =
        TcpListener::bind((own, 0)).or_else(|_| TcpListener::bind((Ipv4Addr::LOCALHOST, 0)));
    listener.unwrap().local_addr().unwrap()
}

/// The first of `count` free ports in a row on 127.0.0.1, below those of outgoing connections.
pub fn free_port_block(count: u16) -> u16 {
    let is_free = |port| TcpListener::bind((Ipv4Addr::LOCALHOST, port)).is_ok();
    let mut firsts = std::iter::repeat_with(|| rand::random_range(10_000..30_000));
    firsts
        .find(|&first| (first..first + count).all(is_free))
        .unwrap()
}
