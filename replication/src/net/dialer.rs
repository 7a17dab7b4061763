//! The real [`Network`]: one connection to each member, opened when it is first needed.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use futures_util::future::BoxFuture;
use parking_lot::Mutex;
use quorate_engine::Result;
use tokio::runtime::Handle;
use tokio::task::AbortHandle;

use super::connection::Connection;
use super::local::{InProcessRequest, LocalNode};
use super::tls::Tls;
use crate::folder::{self, Redirects};
use quorate_protocol::catalog::Catalog;
use quorate_protocol::identity::{Credential, PublicKey};
use quorate_protocol::ids::NodeId;
use quorate_protocol::runtime::{
    Caller, Clock, Envelope, MAX_MESSAGE_BYTES, Network, Refusal, Responder,
};

/// How long a process that is ending waits for its last messages to leave.
const DRAIN_TIMEOUT: Duration = Duration::from_millis(200);

/// Sends the requests of one client or node. It knows no member until it has learned a catalog.
pub struct Dialer {
    runtime: Handle,
    started: Instant,
    redirects: Redirects,
    local_node: Option<LocalNode>,
    state: Mutex<State>,
}

struct State {
    tls: Arc<Tls>,
    /// Who the local node takes this process's requests to be from.
    caller: Arc<Caller>,
    peers: BTreeMap<NodeId, Peer>,
}

struct Peer {
    address: String,
    key: PublicKey,
    task: Option<ConnectionTask>,
}

/// A connection and the task that runs it. Dropping this closes the connection.
struct ConnectionTask {
    connection: Arc<Connection>,
    abort: AbortHandle,
}

impl Drop for ConnectionTask {
    fn drop(&mut self) {
        self.abort.abort();
    }
}

impl Dialer {
    /// Connections and timers will run on `runtime`. Requests to `local_node` skip the network.
    pub fn new(
        runtime: Handle,
        credential: &Credential,
        redirects: Redirects,
        local_node: Option<LocalNode>,
    ) -> Result<Arc<Self>> {
        let state = Mutex::new(State {
            tls: Arc::new(Tls::new(credential)?),
            caller: Arc::new(credential.into()),
            peers: BTreeMap::new(),
        });
        let started = Instant::now();
        Ok(Arc::new(Self {
            runtime,
            started,
            redirects,
            local_node,
            state,
        }))
    }

    /// The TLS settings of the current credential.
    pub(super) fn tls(&self) -> Arc<Tls> {
        Arc::clone(&self.state.lock().tls)
    }

    /// Takes up a renewed credential, and closes every connection, so that each node sees the new
    /// certificate in a new handshake.
    pub(crate) fn renew(&self, credential: &Credential) -> Result<()> {
        let tls = Arc::new(Tls::new(credential)?);
        let mut state = self.state.lock();
        (state.tls, state.caller) = (tls, Arc::new(credential.into()));
        state.peers.values_mut().for_each(|peer| peer.task = None);
        Ok(())
    }

    /// Waits briefly until queued requests are written. Some have no caller waiting for them, such
    /// as those to the replicas beyond a write's quorum.
    pub(crate) async fn drain(&self) {
        let until = Instant::now() + DRAIN_TIMEOUT;
        let is_busy = || {
            let state = self.state.lock();
            let mut tasks = state.peers.values().flat_map(|peer| &peer.task);
            tasks.any(|task| task.connection.has_unsent_requests())
        };
        while is_busy() && Instant::now() < until {
            tokio::time::sleep(Duration::from_millis(1)).await;
        }
    }

    /// The connection to `node`, dialled now if need be. `None` if `node` is no member.
    fn connection(&self, node: NodeId) -> Option<Arc<Connection>> {
        let State { tls, peers, .. } = &mut *self.state.lock();
        let peer = peers.get_mut(&node)?;
        peer.task.take_if(|task| task.connection.should_redial());
        let task = peer.task.get_or_insert_with(|| {
            let connection = Arc::<Connection>::default();
            let run = Arc::clone(&connection).run(Arc::clone(tls), peer.address.clone(), peer.key);
            let abort = self.runtime.spawn(run).abort_handle();
            ConnectionTask { connection, abort }
        });
        Some(Arc::clone(&task.connection))
    }
}

impl Network for Dialer {
    fn send(&self, to: NodeId, envelope: Envelope, responder: Option<Responder>) {
        let size_bytes = envelope.body.len();
        let refusal = if size_bytes > MAX_MESSAGE_BYTES {
            Refusal::Invalid(format!(
                "the request has {size_bytes} bytes, and the limit is {} MiB",
                MAX_MESSAGE_BYTES >> 20
            ))
        } else if let Some(local) = self.local_node.as_ref().filter(|local| local.reaches(to)) {
            let caller = Arc::clone(&self.state.lock().caller);
            return local.send(InProcessRequest {
                caller,
                envelope,
                responder,
            });
        } else if let Some(connection) = self.connection(to) {
            return connection.send(envelope, responder);
        } else {
            Refusal::Unreachable("is not a member".into())
        };
        if let Some(responder) = responder {
            responder.refuse(refusal);
        }
    }

    fn learn(&self, catalog: &Catalog) {
        let peers = &mut self.state.lock().peers;
        peers.retain(|node, peer| {
            let member = catalog.members.get(node);
            member.is_some_and(|member| {
                member.key == peer.key && self.redirects.resolve(&member.address) == peer.address
            })
        });
        for (&node, member) in &catalog.members {
            peers.entry(node).or_insert_with(|| Peer {
                address: self.redirects.resolve(&member.address).to_owned(),
                key: member.key,
                task: None,
            });
        }
    }

    fn clock(&self) -> Clock {
        Clock {
            now: folder::now(),
            uptime: self.started.elapsed(),
        }
    }

    fn sleep_until(&self, uptime: Duration) -> BoxFuture<'static, ()> {
        // Binds the timer to this runtime, so that any thread or executor can poll it.
        let _context = self.runtime.enter();
        Box::pin(tokio::time::sleep_until((self.started + uptime).into()))
    }

    fn spawn(&self, task: BoxFuture<'static, ()>) {
        self.runtime.spawn(task);
    }
}
