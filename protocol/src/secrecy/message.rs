//! The requests of the secrecy service, and their replies.

use serde::{Deserialize, Serialize};

use super::share::{Half, Share};
use crate::ids::{KeyEpoch, KeyspaceId, NodeId};
use crate::runtime::{Message, Service, requests};

requests! {
    /// A request to [`Service::Secrecy`]. A node may send only [`Check`].
    pub enum SecrecyRequest {
        Fetch(Fetch) -> Held,
        Give(Give) -> (),
        /// The reply is whether the node holds its shares of the current key.
        Check(Check) -> bool,
        Complain(Complain) -> (),
    }
}

impl Message for SecrecyRequest {
    const SERVICE: Service = Service::Secrecy;
}

/// Asks for the node's share of the current key.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Fetch {
    /// Whose key is meant.
    pub keyspace: KeyspaceId,
    /// Which half of that key.
    pub half: Half,
}

/// Hands the node its share of the current or the proposed key.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Give {
    /// Whose key is meant.
    pub keyspace: KeyspaceId,
    /// Tells the proposed key from the current one.
    pub key_epoch: KeyEpoch,
    /// Which half of that key.
    pub half: Half,
    /// Refused unless it was dealt for the node's seat.
    pub share: Share,
}

/// Asks whether the node has its shares. It erases those of older keys before it replies.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Check {
    /// Whose key is meant.
    pub keyspace: KeyspaceId,
}

/// Says that another node gave a share that is not genuine, so that `status` can name it.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Complain {
    /// Whose key is meant.
    pub keyspace: KeyspaceId,
    /// The accused.
    pub node: NodeId,
}

/// What a node has of one share.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Held {
    /// The share, which the node has checked. A client checks it again.
    Share(Share),
    /// There is no file for it.
    Missing,
    /// Its file cannot be read, or fails the check against the catalog.
    Damaged,
}
