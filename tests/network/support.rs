//! A cluster of nodes that run in this process, on loopback.

use std::net::TcpListener;
use std::path::PathBuf;
use std::time::Duration;

use quorate::{Client, ClusterConfig, Node, SharedKeyspace};
use quorate_protocol::identity::Credential;
use quorate_replication::folder::ClientFile;
use tempfile::TempDir;

pub(crate) struct Cluster {
    pub(crate) nodes: Vec<Node>,
    pub(crate) folder: TempDir,
}

impl Cluster {
    pub(crate) fn start(size: usize) -> Self {
        let mut cluster = Self::init(size);
        cluster.nodes = (1..=size)
            .map(|number| cluster.start_node(number))
            .collect();
        cluster
    }

    /// A cluster with no node running.
    pub(crate) fn init(size: usize) -> Self {
        let folder = TempDir::new().unwrap();
        let sockets: Vec<_> = (0..size).map(|_| free_socket()).collect();
        let mut config = ClusterConfig::new();
        for (number, socket) in (1..).zip(&sockets) {
            config = config.node(
                format!("n{number}"),
                socket.local_addr().unwrap().to_string(),
            );
        }
        config.init(folder.path().join("cluster")).unwrap();
        drop(sockets);
        Self {
            nodes: Vec::new(),
            folder,
        }
    }

    pub(crate) fn start_node(&self, number: usize) -> Node {
        Node::start(self.path(&format!("n{number}"))).unwrap()
    }

    pub(crate) fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join("cluster").join(name)
    }

    pub(crate) fn admin(&self) -> Credential {
        (*ClientFile::read(self.path("admin.toml"))
            .unwrap()
            .credential)
            .clone()
    }

    /// With a long timeout, since other tests share the machine.
    pub(crate) fn client(&self) -> Client {
        let client = Client::connect(self.path("admin.toml")).unwrap();
        client.with_timeout(Duration::from_secs(60))
    }

    pub(crate) fn keyspace(&self) -> SharedKeyspace {
        self.client().keyspace("default").unwrap()
    }
}

/// Outgoing connections take their ports on 127.0.0.1, so on another loopback address a port stays
/// free while its node is down.
fn free_socket() -> TcpListener {
    let [.., high, low] = std::process::id().to_be_bytes();
    let own = TcpListener::bind(format!("127.{high}.{low}.2:0"));
    own.or_else(|_| TcpListener::bind("127.0.0.1:0")).unwrap()
}
