//! The requests that a node answers for itself, and not for one of its protocols.

use serde::{Deserialize, Serialize};

use super::Release;
use crate::identity::Chain;
use crate::ids::{Epoch, Time};
use crate::runtime::{Message, Report, Service, requests};

requests! {
    /// A request to [`Service::Node`].
    pub enum NodeRequest {
        GetStatus(GetStatus) -> NodeStatus,
        Renew(Renew) -> (),
        GetRelease(GetRelease) -> Release,
    }
}

impl Message for NodeRequest {
    const SERVICE: Service = Service::Node;
}

/// Asks how the node is. Any caller with a valid certificate may.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct GetStatus;

/// A new certificate for the node's key, from an administrator. The reply comes before it is
/// stored: the node's status shows when it is in use.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Renew(pub Chain);

/// Asks which release the node runs. Any caller with a valid certificate may.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct GetRelease;

/// A node's own view of itself.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct NodeStatus {
    /// The epoch of its catalog.
    pub epoch: Epoch,
    /// Its wall clock, so that skew can be seen.
    pub now: Time,
    /// When the certificate that it uses expires.
    pub certificate_ends: Time,
    /// Its servers' figures and findings.
    pub report: Report,
}
