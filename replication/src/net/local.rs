//! The channel to a node in the caller's own process, which skips TCP and TLS.

use std::sync::Arc;

use quorate_protocol::ids::NodeId;
use quorate_protocol::runtime::{Caller, Envelope, Refusal, Responder};
use tokio::sync::mpsc;

/// With this many requests in its channel, the node refuses further ones as overloaded.
const MAX_QUEUED_REQUESTS: usize = 1 << 16;

/// A request from the node's own process.
pub(crate) struct InProcessRequest {
    /// Taken from the sender's credential, in place of a TLS handshake.
    pub(super) caller: Arc<Caller>,
    pub(super) envelope: Envelope,
    /// `None` for a one-way message.
    pub(super) responder: Option<Responder>,
}

/// The sending end of the channel to a node in this process.
#[derive(Clone)]
pub struct LocalNode {
    id: NodeId,
    channel: mpsc::Sender<InProcessRequest>,
}

impl LocalNode {
    /// Also returns the receiving end, for the node's driver.
    pub(crate) fn new(id: NodeId) -> (Self, mpsc::Receiver<InProcessRequest>) {
        let (channel, requests) = mpsc::channel(MAX_QUEUED_REQUESTS);
        (Self { id, channel }, requests)
    }

    pub(crate) fn id(&self) -> NodeId {
        self.id
    }

    /// Whether the channel leads to `node`. It closes for good when the node stops, so a node that
    /// is started again is reached over the network.
    pub(super) fn reaches(&self, node: NodeId) -> bool {
        node == self.id && !self.channel.is_closed()
    }

    pub(super) fn send(&self, request: InProcessRequest) {
        if let Err(error) = self.channel.try_send(request)
            && let Some(responder) = error.into_inner().responder
        {
            responder.refuse(Refusal::Overloaded);
        }
    }
}
