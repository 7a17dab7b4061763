//! The way to a node in the same process, which skips the network.

use std::sync::Arc;

use tokio::sync::mpsc;

use quorate_protocol::ids::NodeId;
use quorate_protocol::runtime::{Caller, Envelope, Refusal, Responder};

/// Past this many waiting requests, the node is treated as overloaded.
const MAX_WAITING: usize = 1 << 16;

pub type Visit = (Arc<Caller>, Envelope, Option<Responder>);

#[derive(Clone)]
pub struct Home {
    node: NodeId,
    door: mpsc::Sender<Visit>,
}

impl Home {
    pub fn new(node: NodeId) -> (Self, mpsc::Receiver<Visit>) {
        let (door, visits) = mpsc::channel(MAX_WAITING);
        (Self { node, door }, visits)
    }

    pub fn node(&self) -> NodeId {
        self.node
    }

    /// False once the node has stopped. If it starts again, it is reached like any other.
    pub(super) fn serves(&self, node: NodeId) -> bool {
        node == self.node && !self.door.is_closed()
    }

    pub(super) fn send(
        &self,
        caller: Arc<Caller>,
        envelope: Envelope,
        responder: Option<Responder>,
    ) {
        if let Err(error) = self.door.try_send((caller, envelope, responder))
            && let (_, _, Some(responder)) = error.into_inner()
        {
            responder.refuse(Refusal::Overloaded);
        }
    }
}
