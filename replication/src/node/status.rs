//! The requests that a node answers for itself, and not for one of its protocols.

use serde::{Deserialize, Serialize};

use crate::identity::Chain;
use crate::ids::{Epoch, Time};
use crate::protocol::Report;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum NodeRequest {
    /// Answered with a [`NodeStatus`].
    Status,
    /// A new certificate for the node's key, from an administrator. Answered with `()` before it is
    /// stored: the node's status shows when it is in use.
    Renew(Chain),
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct NodeStatus {
    pub epoch: Epoch,
    pub now: Time,
    pub certificate_ends: Time,
    pub report: Report,
}
