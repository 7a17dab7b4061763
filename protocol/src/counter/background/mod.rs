//! A node's background task. Each keyspace gets a turn every second or two, in which the node runs
//! anti-entropy, ends its part of a move, and folds.

mod anti_entropy;
mod calls;
mod fold;
mod moves;

use std::sync::Arc;
use std::time::Duration;

use quorate_engine::Result;
use rand::RngExt;

use self::anti_entropy::AntiEntropy;
use self::calls::Replicas;
use self::fold::Folding;
use self::moves::report_if_caught_up;
use crate::catalog::{KeyspaceEntry, Protocol};
use crate::ids::{Epoch, KeyspaceId, NodeId};
use crate::runtime::{Link, for_each_keyspace};

const POLL: Duration = Duration::from_millis(250);
const MIN_PAUSE: Duration = Duration::from_secs(1);
/// The pause after a turn is at least this many times as long as the turn took.
const REST_PER_WORK: u32 = 4;
const CALL_TIMEOUT: Duration = Duration::from_secs(2);

/// Maintains the counter keyspaces of the link's local node, and never returns on a node.
pub async fn run_background(link: Link) {
    let task = |entry: Arc<KeyspaceEntry>, node| maintain(&link, entry.id, entry.changed, node);
    for_each_keyspace(&link, POLL, holds_counters, task).await;
}

/// Takes one keyspace's turns, until it has changed since the epoch `changed`.
async fn maintain(link: &Link, keyspace: KeyspaceId, changed: Epoch, local_node: NodeId) {
    let mut maintenance = Maintenance::default();
    loop {
        link.sleep(POLL).await;
        // Read anew for each turn, since a report on a move does not count as a change.
        let catalog = link.catalog();
        let entry = catalog.keyspaces.get(&keyspace);
        let Some(entry) = entry.filter(|entry| entry.changed == changed) else {
            return;
        };
        let replicas = Replicas {
            link: link.with_timeout(CALL_TIMEOUT),
            entry,
            local_node,
        };
        maintenance.take_turn_if_due(&replicas).await;
    }
}

fn holds_counters(entry: &KeyspaceEntry, node: NodeId) -> bool {
    entry.protocol() == Protocol::Counter && entry.involves(node)
}

/// What is remembered between the turns of one keyspace, until its catalog entry changes.
#[derive(Default)]
struct Maintenance {
    /// The uptime of the next turn.
    due: Duration,
    anti_entropy: AntiEntropy,
    folding: Folding,
}

impl Maintenance {
    async fn take_turn_if_due(&mut self, replicas: &Replicas<'_>) {
        let (link, entry) = (&replicas.link, replicas.entry);
        let started = link.clock().uptime;
        if self.due > started {
            return;
        }
        if let Err(error) = self.take_turn(replicas).await {
            tracing::debug!("could not maintain the counters of {}: {error}", entry.name);
        }
        let ended = link.clock().uptime;
        let pause = MIN_PAUSE.mul_f64(link.random(|random| random.random_range(1.0..2.0)));
        self.due = match entry.awaits(replicas.local_node) {
            true => ended,
            false => ended + pause.max((ended - started) * REST_PER_WORK),
        };
    }

    async fn take_turn(&mut self, replicas: &Replicas<'_>) -> Result<()> {
        let revisions = replicas.revisions().await;
        self.anti_entropy.pull_changes(replicas, &revisions).await;
        report_if_caught_up(replicas, &self.anti_entropy).await?;
        self.folding.fold_if_due(replicas, &revisions).await
    }
}
