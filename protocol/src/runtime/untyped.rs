//! Requests that do not yet know their reply's type.

use serde::Serialize;
use serde::de::DeserializeOwned;

use super::{Envelope, Fanout, Operation, Output, Service, Step, Ticket};
use crate::codec::encode;
use crate::ids::{Epoch, NodeId};

pub type Round<'a, R> = Fanout<'a, R>;

impl Operation {
    pub fn round<R: DeserializeOwned>(&self, service: Service) -> Round<'_, R> {
        let mut fanout = Fanout::new(self);
        fanout.untyped_service = service;
        fanout
    }
}

impl<R: DeserializeOwned> Fanout<'_, R> {
    pub fn ask(&mut self, node: NodeId, request: &impl Serialize) {
        self.ask_all([node], request);
    }

    pub fn ask_all(&mut self, nodes: impl IntoIterator<Item = NodeId>, request: &impl Serialize) {
        let envelope = self.envelope(self.untyped_service, encode(request));
        self.send_envelope(nodes, &envelope);
    }

    pub fn tell_all(&self, nodes: impl IntoIterator<Item = NodeId>, message: &impl Serialize) {
        let envelope = self.envelope(self.untyped_service, encode(message));
        for node in nodes {
            let network = self.operation.link().network();
            network.send(node, envelope.clone(), None);
        }
    }
}

impl Step {
    pub fn untyped_reply(&mut self, ticket: Ticket, reply: &impl Serialize) {
        if ticket != Ticket::NONE {
            self.outputs.push(Output::Reply(ticket, Ok(encode(reply))));
        }
    }

    pub fn untyped_send(
        &mut self,
        nodes: impl IntoIterator<Item = NodeId>,
        service: Service,
        message: &impl Serialize,
    ) {
        let envelope = Envelope {
            service,
            epoch: self.catalog.epoch,
            keyspace_epoch: Epoch(0),
            body: encode(message),
        };
        let send = |node| Output::Send(node, envelope.clone());
        self.outputs.extend(nodes.into_iter().map(send));
    }
}
