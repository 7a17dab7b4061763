//! What a server knows of a request beside its body: who sent it, and where its reply goes.

use std::marker::PhantomData;
use std::sync::Arc;

use super::{Request, Service};
use crate::catalog::FeatureLevel;
use crate::identity::{Chain, Credential, Principal};
use crate::ids::{Epoch, NodeId};

/// Who is at the other end of a connection, as proved when it opened.
#[derive(Clone, Debug)]
pub struct Caller {
    /// Its name, key and rights.
    pub principal: Arc<Principal>,
    /// The certificates that show those.
    pub chain: Chain,
    /// The highest feature level that both ends support. It must be sent nothing of a later one.
    pub level: FeatureLevel,
}

impl From<&Credential> for Caller {
    fn from(credential: &Credential) -> Self {
        Self {
            principal: Arc::clone(&credential.principal),
            chain: credential.chain.clone(),
            level: FeatureLevel::HIGHEST,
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
