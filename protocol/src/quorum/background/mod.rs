//! A node's background task for each of its quorum keyspaces, as a client of itself and its peers.
//!
//! One task does all of a keyspace's maintenance, and only it raises the watermarks.
//!
//! | Module | Job |
//! |---|---|
//! | `local`, `pace` | reaching this node's replica, and when to work |
//! | `abandoned` | resolving intents whose writer is gone |
//! | `watermarks`, `history` | raising the watermarks from the peers' |
//! | `journal`, `anti_entropy` | learning missed commits, from peers' journals or from their rows |
//! | `repair`, `scrub` | fetching rows and parts, and looking for damage |
//! | `arrival` | reporting that this node has caught up with a move |

mod abandoned;
mod anti_entropy;
mod arrival;
mod history;
mod journal;
mod local;
mod pace;
mod repair;
mod scrub;
mod watermarks;

use std::time::Duration;

use quorate_engine::Result;

use arrival::Arrival;
use local::LocalReplica;
use pace::Pace;
use repair::PartRepair;
use scrub::Scrub;
use watermarks::WatermarkTracker;

use super::message::GetStatus;
use crate::catalog::{KeyspaceEntry, Protocol};
use crate::ids::NodeId;
use crate::runtime::{Link, for_each_keyspace};

const NEW_KEYSPACE_POLL: Duration = Duration::from_millis(500);

/// Maintains every quorum keyspace of `link`'s local node, for as long as the node runs.
pub async fn run_background(link: Link) {
    let is_kept =
        |entry: &KeyspaceEntry, node| entry.protocol() == Protocol::Quorum && entry.involves(node);
    for_each_keyspace(&link, NEW_KEYSPACE_POLL, is_kept, |entry, node| {
        Maintenance::new(&link, node, &entry).run()
    })
    .await;
}

/// It ends at the keyspace's next change, after which the node may have lost the data that its
/// progress speaks of.
struct Maintenance {
    local: LocalReplica,
    pace: Pace,
    watermarks: WatermarkTracker,
    parts: PartRepair,
    arrival: Arrival,
    scrub: Scrub,
}

impl Maintenance {
    fn new(link: &Link, node: NodeId, entry: &KeyspaceEntry) -> Self {
        Self {
            local: LocalReplica::new(link, node, entry),
            pace: Pace::new(link),
            watermarks: WatermarkTracker::default(),
            parts: PartRepair::default(),
            arrival: Arrival::default(),
            scrub: Scrub::new(link.clock().uptime),
        }
    }

    async fn run(mut self) {
        while self.local.is_current() {
            log_failure(self.cycle().await);
            self.pace.pause().await;
        }
    }

    /// One kind of work that fails does not hold up the others.
    async fn cycle(&mut self) -> Result<()> {
        let (local, pace) = (&self.local, &mut self.pace);
        let own = local.call(GetStatus).await?;
        log_failure(abandoned::resolve_abandoned(local, pace, &own).await);
        log_failure(repair::repair_suspects(local, pace, &own).await);
        if watermarks::have_to_rise(&*local.entry()?, &own) || pace.is_poll_due() {
            pace.note_poll();
            log_failure(self.watermarks.advance(local, pace).await);
        }
        if own.oldest_missing_part.is_some() {
            log_failure(self.parts.repair_some(local, pace).await);
        }
        log_failure(self.arrival.report_when_ready(local, pace).await);
        if self.watermarks.is_catching_up() {
            return Ok(());
        }
        self.scrub.check_page(local, pace, own.watermarks).await
    }
}

fn log_failure(outcome: Result<()>) {
    if let Err(error) = outcome {
        tracing::debug!("repair will try again: {error}");
    }
}
