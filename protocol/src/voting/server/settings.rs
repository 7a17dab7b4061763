//! What a node may choose for itself. No setting bears on safety.

use std::sync::Arc;
use std::time::Duration;

use crate::ids::NodeId;
use crate::voting::batch::BatchId;
use crate::voting::rule::Vote;
use crate::voting::submission::{SubmissionId, Verdict};

/// Called within the step that commits a round, so before the commit is durable.
pub type Observer = Arc<dyn Fn(&CommittedRound) + Send + Sync>;

/// How a node gossips, and how much it keeps.
#[derive(Clone)]
pub struct Settings {
    /// Without this, events travel only when pulled, as in the paper's experiments.
    pub push: bool,
    /// The mean time between pulls from a random member. With `None`, the host calls
    /// [`pull_from`](super::Server::pull_from).
    pub pull_period: Option<Duration>,
    /// Past this size the log no longer waits for absent members, who must then copy the state.
    pub log_bytes: usize,
    /// The cap on the undo data of recent rounds.
    pub history_bytes: usize,
    /// For measurements.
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

/// A round that a node has just committed by running its winner.
pub struct CommittedRound<'a> {
    /// The node that committed it.
    pub node: NodeId,
    /// The round's number.
    pub round: u64,
    /// What the commit rule was given. Empty if the round was decreed or attested.
    pub votes: &'a [Vote<BatchId>],
    /// The batch that ran.
    pub winner: BatchId,
    /// The verdicts on the submissions that were new.
    pub outcomes: &'a [(SubmissionId, Vec<Verdict>)],
}
