//! One caller's lasting connection to the cluster: who it is, and what it knows of the catalog.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::{Mutex, RwLock};
use rand::SeedableRng;

use super::{Clock, Network, Random};
use crate::catalog::{Catalog, KeyspaceEntry};
use crate::identity::Credential;
use crate::ids::NodeId;

const DEFAULT_TIMEOUT: Duration = Duration::from_secs(10);
/// Longer timeouts are cut to this, so that deadlines cannot overflow.
const MAX_TIMEOUT: Duration = Duration::from_secs(365 * 24 * 3600);

/// A caller's way to the nodes, the clocks and randomness. Clones share all but the timeout.
#[derive(Clone)]
pub struct Link {
    shared: Arc<Shared>,
    timeout: Duration,
    batch: Option<BatchLimit>,
}

/// The time that a batch has, which began to run when its callers queued.
#[derive(Clone, Copy)]
struct BatchLimit {
    deadline: Duration,
    callers_timeout: Duration,
}

struct Shared {
    network: Arc<dyn Network>,
    local_node: Option<NodeId>,
    credential: RwLock<Arc<Credential>>,
    catalog: RwLock<Arc<Catalog>>,
    random: Mutex<Random>,
    /// The nodes that failed to answer when last asked.
    suspects: RwLock<BTreeSet<NodeId>>,
    refreshing: futures_util::lock::Mutex<()>,
}

impl Link {
    /// `catalog` must be one that the caller trusts; `local_node` is the node in its process, if any.
    pub fn new(
        network: Arc<dyn Network>,
        credential: Arc<Credential>,
        catalog: Arc<Catalog>,
        local_node: Option<NodeId>,
        seed: [u8; 32],
    ) -> Self {
        network.learn(&catalog);
        let shared = Arc::new(Shared {
            network,
            local_node,
            credential: RwLock::new(credential),
            catalog: RwLock::new(catalog),
            random: Mutex::new(Random::from_seed(seed)),
            suspects: RwLock::default(),
            refreshing: futures_util::lock::Mutex::new(()),
        });
        let timeout = DEFAULT_TIMEOUT;
        Self {
            shared,
            timeout,
            batch: None,
        }
    }

    /// A clone whose operations each get `timeout`.
    #[must_use]
    pub fn with_timeout(&self, timeout: Duration) -> Self {
        let shared = Arc::clone(&self.shared);
        let timeout = timeout.min(MAX_TIMEOUT);
        Self {
            shared,
            timeout,
            batch: None,
        }
    }

    /// A clone whose operations all end at the uptime `deadline`, and whose errors name
    /// `callers_timeout`. Its own timeout is the time that is left.
    pub(super) fn for_batch(&self, deadline: Duration, callers_timeout: Duration) -> Self {
        Self {
            batch: Some(BatchLimit {
                deadline,
                callers_timeout,
            }),
            ..self.with_timeout(deadline.saturating_sub(self.clock().uptime))
        }
    }

    /// The uptime at which an operation that starts now gives up.
    pub(super) fn next_deadline(&self) -> Duration {
        let own = || self.clock().uptime + self.timeout;
        self.batch.map_or_else(own, |batch| batch.deadline)
    }

    /// The timeout that errors name.
    pub(super) fn reported_timeout(&self) -> Duration {
        self.batch
            .map_or(self.timeout, |batch| batch.callers_timeout)
    }

    /// How long one operation may take.
    pub fn timeout(&self) -> Duration {
        self.timeout
    }

    /// The node in this process, which is reached without the network.
    pub fn local_node(&self) -> Option<NodeId> {
        self.shared.local_node
    }

    /// The caller's present certificate and key.
    pub fn credential(&self) -> Arc<Credential> {
        self.shared.credential.read().clone()
    }

    /// Replaces the credential, for all clones.
    pub fn renew(&self, credential: Arc<Credential>) {
        *self.shared.credential.write() = credential;
    }

    /// The newest catalog that this caller knows of.
    pub fn catalog(&self) -> Arc<Catalog> {
        self.shared.catalog.read().clone()
    }

    /// Whether the keyspace still exists, and has not changed since `entry`.
    pub fn is_current(&self, entry: &KeyspaceEntry) -> bool {
        let catalog = self.catalog();
        let newest = catalog.keyspaces.get(&entry.id);
        newest.is_some_and(|newest| newest.changed == entry.changed)
    }

    /// Takes up a catalog that the caller has verified, unless it knows a later one.
    pub fn adopt(&self, catalog: Arc<Catalog>) {
        let mut known = self.shared.catalog.write();
        if catalog.epoch > known.epoch {
            self.shared.network.learn(&catalog);
            *known = catalog;
        }
    }

    /// `nodes` in the order in which to ask them: the local node first, and the recently silent last.
    pub fn by_preference(&self, nodes: &[NodeId]) -> Vec<NodeId> {
        let suspects = self.shared.suspects.read();
        let mut nodes = nodes.to_vec();
        nodes.sort_by_key(|&node| {
            (
                suspects.contains(&node),
                Some(node) != self.shared.local_node,
            )
        });
        nodes
    }

    /// Records whether a node is worth asking early. A fanout does this for every answer and silence.
    pub fn set_suspect(&self, node: NodeId, suspect: bool) {
        if self.shared.suspects.read().contains(&node) != suspect {
            let mut suspects = self.shared.suspects.write();
            if suspect {
                suspects.insert(node);
            } else {
                suspects.remove(&node);
            }
        }
    }

    /// This machine's clocks.
    pub fn clock(&self) -> Clock {
        self.shared.network.clock()
    }

    /// Waits for `duration`.
    pub async fn sleep(&self, duration: Duration) {
        self.sleep_until(self.clock().uptime + duration).await;
    }

    /// Waits until the clock's uptime has reached `uptime`.
    pub async fn sleep_until(&self, uptime: Duration) {
        self.shared.network.sleep_until(uptime).await;
    }

    /// Runs a task that nobody waits for. It ends with the process, so it must be safe to cut short.
    pub fn spawn(&self, task: impl Future<Output = ()> + Send + 'static) {
        self.shared.network.spawn(Box::pin(task));
    }

    /// Lends the generator, which is fit for keys and nonces.
    pub fn random<T>(&self, draw: impl FnOnce(&mut Random) -> T) -> T {
        draw(&mut self.shared.random.lock())
    }

    pub(super) fn network(&self) -> &dyn Network {
        &*self.shared.network
    }

    /// Held while the catalog is fetched, so that concurrent calls do not all fetch it.
    pub(super) fn refreshing(&self) -> &futures_util::lock::Mutex<()> {
        &self.shared.refreshing
    }
}
