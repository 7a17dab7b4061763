//! Raising this node's [`Watermarks`] from what the nodes report of theirs.
//!
//! The delays here only keep live writers and slow nodes from being cut off. Any delay is safe.

use std::collections::BTreeMap;
use std::time::Duration;

use quorate_engine::Result;

use super::anti_entropy::CatchUp;
use super::history::History;
use super::journal::JournalFollower;
use super::local::LocalReplica;
use super::pace::Pace;
use crate::catalog::KeyspaceEntry;
use crate::ids::NodeId;
use crate::quorum::client::attempt::Attempt;
use crate::quorum::client::replies::Replies;
use crate::quorum::message::{Advance, Fault, GetStatus, RepairProgress, ReplicaStatus};
use crate::quorum::signed::Stamp;
use crate::quorum::version::Version;
use crate::quorum::watermarks::Watermarks;

/// How long an intent may be on its way.
const FENCE_AFTER: Duration = Duration::from_secs(1);
/// How long a writer may take to ask how its write ended.
const FORGET_AFTER: Duration = Duration::from_secs(10);
/// How long the journal is kept for a node that answers but lags.
const MAX_JOURNAL_AGE: Duration = Duration::from_secs(600);

/// What the task remembers between polls of the nodes.
#[derive(Default)]
pub(super) struct WatermarkTracker {
    clocks: History,
    horizons: History,
    learned: JournalFollower,
    synced: JournalFollower,
    catch_up: CatchUp,
    /// Each node's last word: its watermarks, and how far it was complete.
    heard: BTreeMap<NodeId, (Watermarks, Version)>,
    /// What the replica was last told.
    progress: RepairProgress,
}

/// Whether the watermarks have yet to pass a write, or a change to the keyspace.
pub(super) fn have_to_rise(entry: &KeyspaceEntry, own: &ReplicaStatus) -> bool {
    let Watermarks {
        fenced,
        floor,
        horizon,
        ..
    } = own.watermarks;
    let is_at_rest = own.clock.version == Version::ZERO
        || own.clock.version < fenced && fenced == floor.min(horizon);
    is_changing(entry) || !is_at_rest
}

impl WatermarkTracker {
    pub(super) fn is_catching_up(&self) -> bool {
        self.catch_up.pages_compared().is_some()
    }

    /// Polls the nodes, learns the commits that this one missed, and raises what it then can.
    pub(super) async fn advance(&mut self, local: &LocalReplica, pace: &mut Pace) -> Result<()> {
        let operation = local.operation();
        let attempt = &local.attempt(&operation)?;
        let statuses = &attempt.poll_all(GetStatus).await;
        let own = statuses.get(local.node);
        let own = own.ok_or_else(|| operation.unavailable())?;
        self.watch_for_rollback(attempt, statuses);
        let is_unused = statuses.iter().all(|it| it.clock.version == Version::ZERO);
        if is_unused && !is_changing(&attempt.entry) {
            return Ok(());
        }

        let (clock, old) = (highest_clock(attempt, own, statuses), own.watermarks);
        let mut new = Watermarks {
            fenced: self.fenced(attempt.uptime(), own, &clock),
            closed: statuses.highest_reached(
                |status| status.watermarks.learned,
                |set| attempt.quorums().can_write(set),
            ),
            floor: statuses.highest_reached(ReplicaStatus::complete, |set| {
                attempt.entry.all_nodes().into_iter().all(set)
            }),
            horizon: self.horizon(attempt, statuses),
            ..old
        };
        if let Some(goal) = self.catch_up.run(local, pace, attempt, own, statuses).await {
            (new.synced, new.horizon) = (goal, goal);
        } else if !self.is_catching_up() {
            let learned = (self.learned).follow(
                local,
                attempt,
                statuses,
                ReplicaStatus::drained,
                old.learned,
            );
            new.learned = learned.await;
            let synced =
                (self.synced).follow(local, attempt, statuses, ReplicaStatus::quiet, old.synced);
            new.synced = synced.await;
        }
        let new = old.raised_to(new);

        let progress = RepairProgress {
            pages_compared: self.catch_up.pages_compared(),
            behind: self.laggards(local, &attempt.entry, new.floor),
            awaited: awaited(attempt, statuses),
        };
        if new != old || clock.version >= new.fenced {
            pace.stay_busy();
        }
        if new == old && clock == own.clock && progress == self.progress {
            return Ok(());
        }
        self.progress = progress.clone();
        let request = Advance {
            watermarks: Box::new(new),
            clock,
            progress,
        };
        local.maintain(request).await
    }

    /// Just above the clock of a moment ago, but never past an intent whose writer may be alive.
    fn fenced(&mut self, now: Duration, own: &ReplicaStatus, clock: &Stamp) -> Version {
        self.clocks.record(now, clock.version.next(), FENCE_AFTER);
        let young = own.undecided.iter().find(|intent| !intent.is_abandoned());
        let delayed = self.clocks.ago(now, FENCE_AFTER);
        young.map_or(delayed, |intent| delayed.min(intent.version))
    }

    /// Where a write quorum was complete some seconds ago. A node that lags holds it back a while.
    fn horizon(&mut self, attempt: &Attempt, statuses: &Replies<ReplicaStatus>) -> Version {
        let (now, quorums) = (attempt.uptime(), attempt.quorums());
        let safe = statuses.highest_reached(ReplicaStatus::complete, |set| quorums.can_write(set));
        self.horizons.record(now, safe, MAX_JOURNAL_AGE);
        let slowest = statuses.iter().map(|status| status.watermarks.synced).min();
        let delayed = self.horizons.ago(now, FORGET_AFTER);
        let overdue = self.horizons.ago(now, MAX_JOURNAL_AGE);
        delayed.min(slowest.unwrap_or_default()).max(overdue)
    }

    /// Watermarks are durable before they are told, so one that falls shows an older disk.
    fn watch_for_rollback(&mut self, attempt: &Attempt, statuses: &Replies<ReplicaStatus>) {
        for (node, status) in statuses.by_node() {
            let now = status.watermarks;
            if let Some((before, _)) = self.heard.insert(node, (now, status.complete()))
                && (now.fenced < before.fenced || now.synced < before.synced)
            {
                attempt.accuse(node, Fault::Rollback, None);
            }
        }
    }

    /// The peers that still lack what a write quorum had some seconds ago.
    fn laggards(&self, local: &LocalReplica, entry: &KeyspaceEntry, floor: Version) -> Vec<NodeId> {
        let expected = self.horizons.ago(local.uptime(), FORGET_AFTER);
        let mut nodes = entry.nodes.clone();
        nodes.retain(|node| {
            let complete = self.heard.get(node).map(|(_, complete)| *complete);
            *node != local.node && floor.max(complete.unwrap_or_default()) < expected
        });
        nodes
    }
}

/// Whether a move or a re-key waits for the watermarks to pass the keyspace's last change.
fn is_changing(entry: &KeyspaceEntry) -> bool {
    entry.moving_to.is_some() || entry.keys.is_rekeying()
}

/// A peer's clock is taken only once that peer has fenced it. Otherwise a write that has reached
/// the peer could be fenced here while it is still on its way.
fn highest_clock(
    attempt: &Attempt,
    own: &ReplicaStatus,
    statuses: &Replies<ReplicaStatus>,
) -> Stamp {
    let higher = statuses.iter().filter(|status| {
        own.clock.version < status.clock.version
            && status.clock.version < status.watermarks.fenced
            && attempt.verifier().check_stamp(&status.clock)
    });
    let highest = higher.max_by_key(|status| status.clock.version);
    highest.unwrap_or(own).clock.clone()
}

/// The silent old nodes, if a move cannot end without some of them.
fn awaited(attempt: &Attempt, statuses: &Replies<ReplicaStatus>) -> Vec<NodeId> {
    let (quorums, old) = (attempt.quorums(), &attempt.entry.nodes);
    let is_silent = |node: NodeId| old.contains(&node) && statuses.get(node).is_none();
    let may_help = |node| attempt.catalog.members.contains_key(&node) && !is_silent(node);
    let is_stuck = attempt.entry.moving_to.is_some() && !quorums.can_write(may_help);
    let mut nodes = quorums.members();
    nodes.retain(|&node| is_stuck && is_silent(node));
    nodes
}
