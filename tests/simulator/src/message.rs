//! What a test can see of the network, and do to it.

use std::time::Duration;

use quorate_protocol::ids::NodeId;
use quorate_protocol::runtime::{Answer, Envelope, Service};

/// A machine on the network.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Host {
    Node(NodeId),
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
    pub from: Host,
    pub to: Host,
    pub content: Content,
}

#[derive(Clone, Debug)]
pub enum Content {
    /// A request or a one-way message.
    Request(Envelope),
    Reply {
        request: Envelope,
        answer: Answer,
    },
}

impl Message {
    pub fn service(&self) -> Service {
        match &self.content {
            Content::Request(request) | Content::Reply { request, .. } => request.service,
        }
    }

    pub fn is_request(&self) -> bool {
        matches!(self.content, Content::Request(_))
    }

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
    Deliver,
    Drop,
    Delay(Duration),
    /// Keep it until [`Cluster::release_held`](crate::Cluster::release_held).
    Hold,
}

/// How the network and the disks behave. Shares are probabilities for each message.
#[derive(Clone, Copy, Debug)]
pub struct Conditions {
    /// Each message takes a random time up to this, so messages overtake each other.
    pub latency: Duration,
    /// Each group of steps waits a random time up to this for its sync, and a crash undoes it.
    pub sync: Duration,
    pub lost_share: f64,
    pub duplicated_share: f64,
    pub late_share: f64,
    /// How late a late message or a duplicate may be.
    pub lateness: Duration,
}

impl Conditions {
    pub const PERFECT: Self = Self {
        latency: Duration::from_millis(2),
        sync: Duration::from_millis(1),
        lost_share: 0.0,
        duplicated_share: 0.0,
        late_share: 0.0,
        lateness: Duration::from_secs(2),
    };
}
