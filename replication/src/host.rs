//! Runs a member inside the calling process: opens its folder, and wires its core to the network.

use std::fmt;
use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Weak};
use std::time::Duration;

use quorate_engine::{Config, Error, ErrorKind, Result};

use crate::client::Client;
use crate::folder::NodeFolder;
use crate::net::{Dialer, Driver, LocalNode, Runtime, bind, block_on, listen, random_seed};
use quorate_protocol::health;
use quorate_protocol::node::{Core, Setup, background_tasks, open_servers};
use quorate_protocol::runtime::{Link, Network};

const CERTIFICATE_POLL_INTERVAL: Duration = Duration::from_millis(500);

/// The settings of a [`Node`] that are not in its folder.
///
/// ```no_run
/// let node = quorate::NodeConfig::new("cluster/n1")
///     .tolerance(1)
///     .cache_capacity(64 << 20)
///     .start()?;
/// println!("{} listens on {}", node.name(), node.address());
/// # Ok::<(), quorate::Error>(())
/// ```
#[derive(Clone, Debug)]
#[must_use]
pub struct NodeConfig {
    folder: PathBuf,
    tolerance: Option<usize>,
    cache_capacity: Option<u64>,
}

impl NodeConfig {
    /// For a folder that was written when the cluster was created or the member added.
    pub fn new(folder: impl AsRef<Path>) -> Self {
        Self {
            folder: folder.as_ref().to_owned(),
            tolerance: None,
            cache_capacity: None,
        }
    }

    /// How many Byzantine (lying) members this node guards against in a vote: its δ. The default
    /// is a third of the other members, rounded down.
    pub fn tolerance(mut self, members: usize) -> Self {
        self.tolerance = Some(members);
        self
    }

    /// The size in bytes of the cache of the node's database.
    pub fn cache_capacity(mut self, bytes: u64) -> Self {
        self.cache_capacity = Some(bytes);
        self
    }

    /// Starts the node, which listens by the time that this returns.
    pub fn start(&self) -> Result<Node> {
        let folder = NodeFolder::open(&self.folder)?;
        let (id, credential) = (folder.id(), folder.credential());
        let db = folder.open_database(|path, create| {
            let config = Config::new().path(path).create(create).wide_keys();
            match self.cache_capacity {
                Some(bytes) => config.cache_capacity(bytes).open(),
                None => config.open(),
            }
        })?;
        let socket = bind(folder.listen())?;
        let address = socket.local_addr();
        let address = address.map_err(|error| Error::io("listen for", folder.path(), error))?;

        let runtime = Runtime::start("quorate-node")?;
        let (local_node, in_process_requests) = LocalNode::new(id);
        let (handle, redirects) = (runtime.handle().clone(), folder.redirects().clone());
        let dialer = Dialer::new(handle, &credential, redirects, Some(local_node.clone()))?;
        let catalog = folder.first_catalog();
        let link = Link::new(
            dialer.clone(),
            credential,
            catalog,
            Some(id),
            random_seed()?,
        );
        let setup = Setup {
            id,
            credential: folder.credential(),
            first_catalog: folder.first_catalog(),
            tolerance: self.tolerance,
            disk: (*db).clone(),
            shares: Box::new(folder.share_files()?),
            seed: random_seed()?,
            open_servers: Box::new(open_servers),
        };
        let core = Core::open(setup, dialer.clock())?;
        self.check_tolerance(core.catalog().members.len())?;
        let driver = Driver::new(core, Arc::clone(&dialer), link.clone());

        let name = folder.name().to_owned();
        link.spawn(Arc::clone(&driver).run(in_process_requests));
        link.spawn(listen(socket, Arc::clone(&dialer), Arc::clone(&driver)));
        link.spawn(take_renewals(folder, Arc::clone(&driver)));
        background_tasks(&link)
            .into_iter()
            .for_each(|task| link.spawn(task));
        let driver = Arc::downgrade(&driver);
        Ok(Node(Arc::new(Running {
            name,
            address,
            local_node,
            link,
            dialer,
            driver,
            runtime,
        })))
    }

    fn check_tolerance(&self, members: usize) -> Result<()> {
        match self.tolerance {
            Some(liars) if liars >= members => Err(Error::invalid(format!(
                "a tolerance of {liars} is too high: the cluster has only {} other members",
                members.saturating_sub(1)
            ))),
            _ => Ok(()),
        }
    }
}

/// Stores a certificate that an administrator sent, and takes up any new one in the folder.
async fn take_renewals(mut folder: NodeFolder, driver: Arc<Driver>) {
    loop {
        tokio::time::sleep(CERTIFICATE_POLL_INTERVAL).await;
        if let Some(Err(error)) = driver
            .take_renewal()
            .map(|chain| folder.install_certificate(&chain))
        {
            tracing::warn!("could not store the certificate that it was sent: {error}");
        }
        let renewed = folder.reload_credential().transpose();
        match renewed.map(|credential| driver.renew(credential?)) {
            Some(Ok(())) => tracing::info!("took up a renewed certificate"),
            Some(Err(error)) => tracing::warn!("keeps its present certificate: {error}"),
            None => {}
        }
    }
}

/// A member of a cluster, running on threads of its own until its last clone is dropped.
///
/// ```
/// use quorate::{ClusterConfig, Node};
///
/// # let temporary = tempfile::tempdir().unwrap();
/// # let folder = temporary.path();
/// # let socket = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
/// # let address = socket.local_addr().unwrap().to_string();
/// # drop(socket);
/// ClusterConfig::new().node("n1", address).init(folder)?;
/// let node = Node::start(folder.join("n1"))?;
///
/// let client = node.client(folder.join("admin.toml"))?;
/// # let client = client.with_timeout(std::time::Duration::from_secs(60));
/// client.keyspace("default")?.insert("greeting", "hello")?;
/// node.stop();
/// # Ok::<(), quorate::Error>(())
/// ```
#[derive(Clone)]
pub struct Node(Arc<Running>);

struct Running {
    name: String,
    address: SocketAddr,
    local_node: LocalNode,
    link: Link,
    dialer: Arc<Dialer>,
    /// Weak, because the runtime's tasks own the driver: cancelling them closes the database.
    driver: Weak<Driver>,
    runtime: Runtime,
}

impl Node {
    /// Starts the member whose folder this is. [`NodeConfig`] has further settings.
    pub fn start(folder: impl AsRef<Path>) -> Result<Self> {
        NodeConfig::new(folder).start()
    }

    /// A client that reaches this node without the network, and the others over it.
    pub fn client(&self, credential_file: impl AsRef<Path>) -> Result<Client> {
        Client::start(
            credential_file.as_ref(),
            Some((self.0.local_node.clone(), &self.0.link)),
        )
    }

    /// The member's name.
    pub fn name(&self) -> &str {
        &self.0.name
    }

    /// The address on which the node listens.
    pub fn address(&self) -> SocketAddr {
        self.0.address
    }

    /// The node's metrics, in Prometheus's text format.
    ///
    /// ```
    #[doc = include_str!("example_cluster.txt")]
    /// assert!(node.metrics()?.lines().any(|line| line.starts_with("quorate_")));
    /// # Ok::<(), quorate::Error>(())
    /// ```
    pub fn metrics(&self) -> Result<String> {
        let driver = self.0.driver.clone();
        let ask = async move {
            let stopped = || Error::new(ErrorKind::Unavailable, "the node has been stopped");
            driver
                .upgrade()
                .map(|driver| driver.status())
                .ok_or_else(stopped)
        };
        let (catalog, status) = block_on(self.0.runtime.run(ask))?;
        Ok(health::metrics(&catalog, &status))
    }

    /// Stops the node for all its clones, and returns once its folder and port are free.
    pub fn stop(&self) {
        self.0.stop();
    }

    /// The link over which the node calls itself and its peers. It works only until the node stops.
    #[doc(hidden)]
    pub fn link(&self) -> &Link {
        &self.0.link
    }
}

impl Running {
    fn stop(&self) {
        let (driver, dialer) = (self.driver.upgrade(), Arc::clone(&self.dialer));
        self.runtime.stop_after(async move {
            driver.inspect(|driver| driver.finish());
            // Lets the last answers be written.
            tokio::task::yield_now().await;
            dialer.drain().await;
        });
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        self.stop();
    }
}

impl fmt::Debug for Node {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "Node({} at {})", self.name(), self.address())
    }
}
