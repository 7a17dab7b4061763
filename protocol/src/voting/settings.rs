//! What a node may choose for itself. No setting bears on safety.

use std::sync::Arc;
use std::time::Duration;

use super::batch::BatchId;
use super::rule::Vote;
use super::submission::{SubmissionId, Verdict};
use crate::ids::NodeId;

pub type Observer = Arc<dyn Fn(&Decision) + Send + Sync>;

#[derive(Clone)]
pub struct Settings {
    /// Without this, events travel only when pulled, as in the paper's experiments.
    pub push: bool,
    /// The mean time between pulls from a random member. With `None`, the host calls
    /// [`pull_from`](super::Server::pull_from).
    pub pull_period: Option<Duration>,
    /// Past this size the log no longer waits for absent members, who must then copy the state.
    pub log_bytes: usize,
    /// How much of what recent rounds changed is kept.
    pub history_bytes: usize,
    pub observer: Option<Observer>,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            push: true,
            pull_period: Some(Duration::from_millis(500)),
            log_bytes: 32 << 20,
            history_bytes: 32 << 20,
            observer: None,
        }
    }
}

/// A round that a node has just decided by the commit rule.
pub struct Decision<'a> {
    pub node: NodeId,
    pub round: u64,
    pub votes: &'a [Vote<BatchId>],
    pub winner: BatchId,
    pub outcomes: &'a [(SubmissionId, Vec<Verdict>)],
}
