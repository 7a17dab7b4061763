//! Shorthands on [`Step`] that all parts of the server use.

use std::time::Duration;

use rand::RngExt;

use crate::ids::NodeId;
use crate::runtime::Step;
use crate::voting::message::PeerMessage;

pub(crate) trait StepExt {
    /// How long ago the uptime was `since`.
    fn age(&self, since: Duration) -> Duration;

    /// A uniformly random time below `max`.
    fn jitter(&mut self, max: Duration) -> Duration;

    /// The members in the newest catalog, but for this node.
    fn other_members(&self) -> Vec<NodeId>;

    /// Sends `message` to all the other members.
    fn broadcast(&mut self, message: &PeerMessage);
}

impl StepExt for Step {
    fn age(&self, since: Duration) -> Duration {
        self.clock.uptime.saturating_sub(since)
    }

    fn jitter(&mut self, max: Duration) -> Duration {
        max.mul_f64(self.random.random())
    }

    fn other_members(&self) -> Vec<NodeId> {
        let members = self.catalog.members.keys().copied();
        members.filter(|&id| id != self.id).collect()
    }

    fn broadcast(&mut self, message: &PeerMessage) {
        self.send(self.other_members(), message);
    }
}
