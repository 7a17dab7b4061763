//! All that a server may see and do while it handles one event.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use quorate_engine::Result;
use serde::Serialize;
use zeroize::Zeroizing;

use super::{Answer, Call, Envelope, Message, Random, Refusal, ReplyTo, Request, Storage, Ticket};
use crate::catalog::{Catalog, FeatureLevel, KeyspaceEntry};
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
    /// `None` if there is no such file.
    fn read(&self, name: &str) -> Result<Option<Zeroizing<Vec<u8>>>>;
    /// Creates or replaces a file, atomically.
    fn write(&mut self, name: &str, contents: &[u8]) -> Result<()>;
    /// Overwrites and removes a file, if it exists.
    fn erase(&mut self, name: &str) -> Result<()>;
    /// The names of all files, in order.
    fn names(&self) -> Result<Vec<String>>;
}

/// A message that waits for its group's batch to be durable.
#[derive(Clone)]
pub enum Output {
    /// The answer to a request.
    Reply(Ticket, Answer),
    /// A one-way message to a member.
    Send(NodeId, Envelope),
}

/// A server's only way to time, randomness, storage and the network.
pub struct Step {
    /// This node.
    pub id: NodeId,
    /// Its certificate and key.
    pub credential: Arc<Credential>,
    /// How many lying members this node guards against, if its operator chose.
    pub tolerance: Option<usize>,
    /// The clocks when the step began.
    pub clock: Clock,
    /// The node's seeded generator.
    pub random: Random,
    /// Its tables, under the group's uncommitted writes.
    pub storage: Storage,
    /// Its shares of keys.
    pub shares: Box<dyn ShareFiles>,
    pub(crate) catalog: Arc<Catalog>,
    pub(crate) stored_level: FeatureLevel,
    pub(crate) outputs: Vec<Output>,
}

impl Step {
    /// The node's catalog, with any change that this group has made.
    pub fn catalog(&self) -> Arc<Catalog> {
        Arc::clone(&self.catalog)
    }

    /// Makes a committed catalog the node's own. It is stored with this group's batch.
    pub fn install_catalog(&mut self, catalog: Arc<Catalog>) {
        self.catalog = catalog;
    }

    /// Records that this group stores something which only a release of `level` can read. An older
    /// release then refuses the folder as too new, and does not take it for damaged.
    pub(crate) fn note_stored_level(&mut self, level: FeatureLevel) {
        self.stored_level = self.stored_level.max(level);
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

    /// Serves `request` at once: replies with what `serve` returns, unless that is a refusal.
    pub fn serve<Q: Request>(
        &mut self,
        call: &Call,
        request: Q,
        serve: impl FnOnce(&mut Self, Q) -> Result<Q::Reply, Refusal>,
    ) -> Result<(), Refusal> {
        let reply_to = call.ticket.expecting(&request);
        let reply = serve(self, request)?;
        self.reply(reply_to, &reply);
        Ok(())
    }

    /// Replies to a request of this step or an earlier one, once the group's writes are durable.
    pub fn reply<R: Serialize>(&mut self, to: ReplyTo<R>, reply: &R) {
        if to.ticket() != Ticket::NONE {
            self.reply_encoded(to.ticket(), encode(reply));
        }
    }

    /// Like [`reply`](Self::reply), for a reply that is encoded already.
    pub fn reply_encoded(&mut self, ticket: Ticket, reply: Bytes) {
        if ticket != Ticket::NONE {
            self.outputs.push(Output::Reply(ticket, Ok(reply)));
        }
    }

    /// Refuses a request of this step or an earlier one.
    pub fn refuse(&mut self, ticket: Ticket, refusal: Refusal) {
        if ticket != Ticket::NONE {
            self.outputs.push(Output::Reply(ticket, Err(refusal)));
        }
    }

    /// Sends a one-way message to each of `nodes`. It may be lost, late or duplicated.
    pub fn send<M: Message>(&mut self, nodes: impl IntoIterator<Item = NodeId>, message: &M) {
        let envelope = Envelope {
            service: M::SERVICE,
            epoch: self.catalog.epoch,
            keyspace_epoch: Epoch(0),
            body: encode(message),
        };
        let send = |node| Output::Send(node, envelope.clone());
        self.outputs.extend(nodes.into_iter().map(send));
    }
}
