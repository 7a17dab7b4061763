//! All that a server may see and do while it handles one event.

use std::sync::Arc;
use std::time::Duration;

use quorate_engine::Result;
use serde::Serialize;
use zeroize::Zeroizing;

use super::{Answer, Call, Envelope, Random, Refusal, Service, Storage, Ticket};
use crate::catalog::{Catalog, KeyspaceEntry};
use crate::codec::encode;
use crate::identity::{Credential, Right};
use crate::ids::{Epoch, KeyspaceId, NodeId, Time};

/// A machine's two clocks at one moment.
#[derive(Clone, Copy, Debug, Default)]
pub struct Clock {
    /// The wall clock, for certificates and timestamps. No safety argument may rest on it.
    pub now: Time,
    /// Time since the process started, for timeouts. It never steps back.
    pub uptime: Duration,
}

/// Small files that are kept out of the database, so that erasing one really removes its bytes.
/// Each change is durable when it returns.
pub trait ShareFiles: Send {
    fn read(&self, name: &str) -> Result<Option<Zeroizing<Vec<u8>>>>;
    fn write(&mut self, name: &str, contents: &[u8]) -> Result<()>;
    fn erase(&mut self, name: &str) -> Result<()>;
    /// In order.
    fn names(&self) -> Result<Vec<String>>;
}

/// A message that waits for its group's batch to be durable.
#[derive(Clone)]
pub enum Output {
    Reply(Ticket, Answer),
    Send(NodeId, Envelope),
}

pub struct Step {
    pub id: NodeId,
    pub credential: Arc<Credential>,
    /// How many lying members this node guards against, if its operator chose.
    pub tolerance: Option<usize>,
    pub clock: Clock,
    pub random: Random,
    pub storage: Storage,
    pub shares: Box<dyn ShareFiles>,
    pub(crate) catalog: Arc<Catalog>,
    pub(crate) outputs: Vec<Output>,
}

impl Step {
    pub fn catalog(&self) -> Arc<Catalog> {
        Arc::clone(&self.catalog)
    }

    /// Makes a committed catalog the node's own. It is stored with this group's batch.
    pub fn install_catalog(&mut self, catalog: Arc<Catalog>) {
        self.catalog = catalog;
    }

    /// Checks that the caller has the right, and sees the keyspace as this node does.
    pub fn admit(
        &self,
        call: &Call,
        keyspace: KeyspaceId,
        right: Right,
    ) -> Result<Arc<KeyspaceEntry>, Refusal> {
        let entry = self.agreed_entry(call, keyspace)?;
        let principal = &call.caller.principal;
        if !principal.may(right, &entry.name) {
            return Err(Refusal::NotPermitted(format!(
                "the certificate of {:?} lacks the right to {right} keyspace {:?}",
                principal.name, entry.name
            )));
        }
        Ok(entry)
    }

    /// The first half of [`admit`](Self::admit), for a request that several rights allow.
    pub fn agreed_entry(
        &self,
        call: &Call,
        keyspace: KeyspaceId,
    ) -> Result<Arc<KeyspaceEntry>, Refusal> {
        match self.catalog.keyspaces.get(&keyspace) {
            None if call.epoch > self.catalog.epoch => Err(Refusal::Behind),
            None => Err(Refusal::Stale),
            Some(entry) if call.epoch < entry.changed => Err(Refusal::Stale),
            Some(entry) if call.keyspace_epoch > entry.changed => Err(Refusal::Behind),
            Some(entry) => Ok(Arc::clone(entry)),
        }
    }

    pub fn reply(&mut self, ticket: Ticket, reply: &impl Serialize) {
        if ticket != Ticket::NONE {
            self.outputs.push(Output::Reply(ticket, Ok(encode(reply))));
        }
    }

    pub fn refuse(&mut self, ticket: Ticket, refusal: Refusal) {
        if ticket != Ticket::NONE {
            self.outputs.push(Output::Reply(ticket, Err(refusal)));
        }
    }

    /// Sends a one-way message to each of `nodes`. It may be lost, late or duplicated.
    pub fn send(
        &mut self,
        nodes: impl IntoIterator<Item = NodeId>,
        service: Service,
        message: &impl Serialize,
    ) {
        let envelope = Envelope {
            service,
            epoch: self.catalog.epoch,
            keyspace_epoch: Epoch(0),
            body: encode(message),
        };
        let send = |node| Output::Send(node, envelope.clone());
        self.outputs.extend(nodes.into_iter().map(send));
    }
}
