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
use super::{Home, Tls};
use crate::folder::{self, Redirects};
use quorate_protocol::catalog::Catalog;
use quorate_protocol::identity::{Credential, PublicKey};
use quorate_protocol::ids::NodeId;
use quorate_protocol::runtime::{
    Caller, Clock, Envelope, MAX_MESSAGE_BYTES, Network, Refusal, Responder,
};

/// How long a process that is ending waits for its last messages to leave.
const LINGER: Duration = Duration::from_millis(200);

pub struct Dialer {
    runtime: Handle,
    started: Instant,
    redirects: Redirects,
    home: Option<Home>,
    state: Mutex<State>,
}

struct State {
    tls: Arc<Tls>,
    caller: Arc<Caller>,
    peers: BTreeMap<NodeId, Peer>,
}

struct Peer {
    address: String,
    key: PublicKey,
    call: Option<Call>,
}

/// A connection, which closes when this is dropped.
struct Call(Arc<Connection>, AbortHandle);

impl Drop for Call {
    fn drop(&mut self) {
        self.1.abort();
    }
}

impl Dialer {
    pub fn new(
        runtime: Handle,
        credential: &Credential,
        redirects: Redirects,
        home: Option<Home>,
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
            home,
            state,
        }))
    }

    pub fn tls(&self) -> Arc<Tls> {
        Arc::clone(&self.state.lock().tls)
    }

    /// Hangs up, so that every node sees the new certificate.
    pub fn renew(&self, credential: &Credential) -> Result<()> {
        let tls = Arc::new(Tls::new(credential)?);
        let mut state = self.state.lock();
        (state.tls, state.caller) = (tls, Arc::new(credential.into()));
        state.peers.values_mut().for_each(|peer| peer.call = None);
        Ok(())
    }

    /// Waits briefly for requests that no caller waits for, such as a write's last copies.
    pub async fn linger(&self) {
        let until = Instant::now() + LINGER;
        let is_busy = || {
            let state = self.state.lock();
            let mut calls = state.peers.values().flat_map(|peer| &peer.call);
            calls.any(|call| call.0.has_unsent_requests())
        };
        while is_busy() && Instant::now() < until {
            tokio::time::sleep(Duration::from_millis(1)).await;
        }
    }

    fn connection(&self, node: NodeId) -> Option<Arc<Connection>> {
        let State { tls, peers, .. } = &mut *self.state.lock();
        let peer = peers.get_mut(&node)?;
        peer.call.take_if(|call| call.0.is_spent());
        let call = peer.call.get_or_insert_with(|| {
            let connection = Arc::<Connection>::default();
            let run = Arc::clone(&connection).run(Arc::clone(tls), peer.address.clone(), peer.key);
            Call(connection, self.runtime.spawn(run).abort_handle())
        });
        Some(Arc::clone(&call.0))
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
        } else if let Some(home) = self.home.as_ref().filter(|home| home.serves(to)) {
            let caller = Arc::clone(&self.state.lock().caller);
            return home.send(caller, envelope, responder);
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
                call: None,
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
        // The timer belongs to our runtime, whichever thread or executor polls it.
        let _context = self.runtime.enter();
        Box::pin(tokio::time::sleep_until((self.started + uptime).into()))
    }

    fn spawn(&self, task: BoxFuture<'static, ()>) {
        self.runtime.spawn(task);
    }
}
