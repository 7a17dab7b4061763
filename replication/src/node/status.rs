//! The requests that a node answers for itself, and not for one of its protocols.

use serde::{Deserialize, Serialize};

use crate::ids::{Epoch, Time};
use crate::protocol::Report;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum NodeRequest {
    /// Answered with a [`NodeStatus`].
    Status,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct NodeStatus {
    pub epoch: Epoch,
    pub now: Time,
    pub certificate_ends: Time,
    pub report: Report,
}
