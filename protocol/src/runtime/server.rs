//! A node's half of a protocol.

use std::marker::PhantomData;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;

use super::{Refusal, Report, Request, Service, Step};
use crate::catalog::Catalog;
use crate::identity::{Chain, Credential, Principal};
use crate::ids::{Epoch, NodeId};

/// How often [`Server::tick`] is called.
pub const TICK: Duration = Duration::from_millis(50);

/// A state machine that serves one protocol.
///
/// A node runs its servers in groups of steps: any number of `handle` and `tick`, then `flush`.
/// A group's writes are committed as one batch, and only then do its messages leave.
///
/// Refuse a request before changing anything for it. If storage fails midway, the whole group is
/// dropped and every server is opened again from disk, just as after a crash.
pub trait Server: Send {
    /// Serves one request. Reply through `step`, now or in a later step, or return a refusal.
    fn handle(&mut self, step: &mut Step, call: &Call, request: &Bytes) -> Result<(), Refusal>;

    /// Runs timers and background work, every [`TICK`].
    fn tick(&mut self, _step: &mut Step) -> Result<(), Refusal> {
        Ok(())
    }

    /// Ends a group of steps: the place to sign once for all of them.
    fn flush(&mut self, _step: &mut Step) -> Result<(), Refusal> {
        Ok(())
    }

    /// Follows the step that installed a new catalog, in the same batch.
    fn catalog_changed(&mut self, _step: &mut Step, _old: &Catalog) -> Result<(), Refusal> {
        Ok(())
    }

    /// Adds this server's figures and findings.
    fn report(&mut self, _step: &mut Step, _report: &mut Report) -> Result<(), Refusal> {
        Ok(())
    }

    /// Whether a failed read leaves this server's memory sound, provided that the step had not yet
    /// written. If so, one damaged record refuses one request and does not reopen the node.
    fn survives_failed_reads(&self) -> bool {
        false
    }
}

/// Who is at the other end of a connection, as proved when it opened.
#[derive(Clone, Debug)]
pub struct Caller {
    /// Its name, key and rights.
    pub principal: Arc<Principal>,
    /// The certificates that show those.
    pub chain: Chain,
}

impl From<&Credential> for Caller {
    fn from(credential: &Credential) -> Self {
        Self {
            principal: Arc::clone(&credential.principal),
            chain: credential.chain.clone(),
        }
    }
}

/// The circumstances of one request. The caller's certificate is neither expired nor revoked.
#[derive(Clone, Debug)]
pub struct Call {
    /// The service that the request is for.
    pub service: Service,
    /// Who sent it.
    pub caller: Arc<Caller>,
    /// Which member the caller is, unless it is a client.
    pub node: Option<NodeId>,
    /// See [`Envelope::epoch`](super::Envelope::epoch).
    pub epoch: Epoch,
    /// See [`Envelope::keyspace_epoch`](super::Envelope::keyspace_epoch).
    pub keyspace_epoch: Epoch,
    /// Where its reply goes.
    pub ticket: Ticket,
}

/// Where a reply goes. It may be kept for a later step; if the caller has left, the reply is dropped.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Ticket {
    /// The driver's number for the connection.
    pub connection: u64,
    /// The caller's number for the request.
    pub request: u64,
}

impl Ticket {
    /// The ticket of a one-way message.
    pub const NONE: Self = Self {
        connection: 0,
        request: 0,
    };

    /// The ticket, for the type of reply that `request` has.
    pub fn expecting<Q: Request>(self, _request: &Q) -> ReplyTo<Q::Reply> {
        ReplyTo {
            ticket: self,
            reply: PhantomData,
        }
    }
}

/// A [`Ticket`] that takes only a reply of type `R`.
#[derive(Debug)]
pub struct ReplyTo<R> {
    ticket: Ticket,
    reply: PhantomData<fn(R)>,
}

impl<R> ReplyTo<R> {
    /// The bare ticket, for a refusal.
    pub fn ticket(self) -> Ticket {
        self.ticket
    }
}

impl<R> Clone for ReplyTo<R> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<R> Copy for ReplyTo<R> {}
