//! What travels between a caller and a node.

use std::fmt;

use bytes::Bytes;
use quorate_engine::{Error, ErrorKind};
use serde::{Deserialize, Serialize};

use crate::codec::Malformed;
use crate::ids::Epoch;

/// The part of a node that a request is for. Each has request and reply types of its own.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Service {
    /// The node itself: its status and its certificate.
    Node,
    /// Fetching catalogs, and proposing changes.
    Catalog,
    /// Members' exchange of signed events.
    Gossip,
    /// Voting keyspaces, for clients.
    Voting,
    /// Quorum keyspaces.
    Quorum,
    /// Counter keyspaces.
    Counter,
    /// Monotonic and causal keyspaces.
    Causal,
    /// Shares of keys.
    Secrecy,
}

/// A request, with how much of the catalog its sender knew.
#[derive(Clone, PartialEq, Eq)]
pub struct Envelope {
    /// Who is to decode the body.
    pub service: Service,
    /// The epoch of the sender's catalog.
    pub epoch: Epoch,
    /// The epoch in which, as far as the sender knows, the keyspace in question last changed.
    /// A node that lags only on other keyspaces can therefore still serve the request.
    pub keyspace_epoch: Epoch,
    /// The encoded request.
    pub body: Bytes,
}

/// Leaves out the body, which may be a share.
impl fmt::Debug for Envelope {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self {
            service,
            epoch,
            body,
            ..
        } = self;
        write!(
            formatter,
            "{} bytes for {service:?} in epoch {epoch}",
            body.len()
        )
    }
}

/// An encoded reply, or why there is none.
pub type Answer = Result<Bytes, Refusal>;

/// Why a node gave no reply.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, thiserror::Error)]
pub enum Refusal {
    /// The keyspace has changed since the caller's catalog. The caller fetches a newer one.
    #[error("has a newer catalog")]
    Stale,
    /// The caller knows of a change that the node does not. The caller tries again.
    #[error("has yet to learn of a change to the catalog")]
    Behind,
    /// The caller's certificate does not allow it.
    #[error("{0}")]
    NotPermitted(String),
    /// The request makes no sense, and would make none if it were sent again.
    #[error("{0}")]
    Invalid(String),
    /// The node cannot serve this yet: it is catching up, for instance.
    #[error("{0}")]
    NotReady(String),
    /// A queue is full. The request was not acted on.
    #[error("is overloaded")]
    Overloaded,
    /// What the node has stored for this request is corrupt.
    #[error("{0}")]
    Damaged(String),
    /// The node's disk failed or is full. The request may have taken effect.
    #[error("{0}")]
    Storage(String),
    /// The request was never sent.
    #[error("{0}")]
    Unreachable(String),
    /// The request was sent, and may have taken effect, but no usable answer came.
    #[error("did not answer")]
    Lost,
}

impl Refusal {
    /// For a request that cannot be decoded. One of a later release looks just like a damaged one.
    pub fn unknown_request() -> Self {
        let why =
            "the node cannot decode the request; if it is of a newer release, upgrade the node";
        Self::Invalid(why.into())
    }

    /// Whether the node may have acted on the request all the same.
    pub fn may_have_acted(&self) -> bool {
        matches!(self, Self::Storage(_) | Self::Lost)
    }
}

impl From<Malformed> for Refusal {
    fn from(_: Malformed) -> Self {
        Self::unknown_request()
    }
}

impl From<Error> for Refusal {
    fn from(error: Error) -> Self {
        let message = error.to_string();
        match error.kind() {
            ErrorKind::NotPermitted => Self::NotPermitted(message),
            ErrorKind::Damaged => Self::Damaged(message),
            ErrorKind::Io | ErrorKind::OutOfSpace | ErrorKind::ReadOnly | ErrorKind::Locked => {
                Self::Storage(message)
            }
            ErrorKind::Unavailable => Self::NotReady(message),
            _ => Self::Invalid(message),
        }
    }
}
