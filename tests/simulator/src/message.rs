//! What a test can see of the network, and do to it.

use std::time::Duration;

use quorate_protocol::ids::NodeId;
use quorate_protocol::runtime::{Answer, Envelope, Service};

/// A machine on the network.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Host {
    /// A node's machine, which clients may share.
    Node(NodeId),
    /// A machine with one client and no node.
    Client(u32),
}

impl From<NodeId> for Host {
    fn from(node: NodeId) -> Self {
        Self::Node(node)
    }
}

/// A message as it leaves its sender.
#[derive(Clone, Debug)]
pub struct Message {
    /// The sender.
    pub from: Host,
    /// The receiver.
    pub to: Host,
    /// The payload, which an interceptor may alter.
    pub content: Content,
}

/// What a [`Message`] carries.
#[derive(Clone, Debug)]
pub enum Content {
    /// A request or a one-way message.
    Request(Envelope),
    /// The answer to a request.
    Reply {
        /// The request, so that a test can tell what is being answered. It does not travel.
        request: Envelope,
        /// The encoded reply, or a refusal.
        answer: Answer,
    },
}

impl Message {
    /// The service of the request, or of the request that this answers.
    pub fn service(&self) -> Service {
        match &self.content {
            Content::Request(request) | Content::Reply { request, .. } => request.service,
        }
    }

    /// Whether it is a request or a one-way message, and not a reply.
    pub fn is_request(&self) -> bool {
        matches!(self.content, Content::Request(_))
    }

    /// The size of the encoded body. A refusal counts as empty.
    pub fn size_bytes(&self) -> usize {
        match &self.content {
            Content::Request(request) => request.body.len(),
            Content::Reply { answer, .. } => answer.as_ref().map_or(0, |reply| reply.len()),
        }
    }
}

/// What an interceptor wants done with a message, which it may also have altered.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Verdict {
    /// Send it on. The network may still lose or delay it.
    Deliver,
    /// Lose it, without telling the sender.
    Drop,
    /// Send it on, later by this much.
    Delay(Duration),
    /// Keep it until [`Cluster::release_held`](crate::Cluster::release_held).
    Hold,
}

/// How the network and the disks behave.
#[derive(Clone, Copy, Debug)]
pub struct Conditions {
    /// Each message takes a random time up to this, so messages overtake each other.
    pub latency: Duration,
    /// Each group of steps waits a random time up to this for its sync, and a crash undoes it.
    pub sync: Duration,
    /// The probability that a message between two hosts is lost.
    pub loss_rate: f64,
    /// The probability that a one-way message, or a request that was served, arrives twice.
    pub duplicate_rate: f64,
    /// The probability that a message takes up to `lateness` instead of up to `latency`.
    pub late_rate: f64,
    /// How late a late message or a duplicate may be.
    pub lateness: Duration,
}

impl Conditions {
    /// Short delays, and no message lost, duplicated or late.
    pub const PERFECT: Self = Self {
        latency: Duration::from_millis(2),
        sync: Duration::from_millis(1),
        loss_rate: 0.0,
        duplicate_rate: 0.0,
        late_rate: 0.0,
        lateness: Duration::from_secs(2),
    };
}
