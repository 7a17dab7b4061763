//! Raising this node's [`Marks`] from what the nodes report of theirs.
//!
//! The delays here only keep live writers and slow nodes from being cut off. Any delay is safe.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use quorate_engine::Result;

use super::{Repair, is_changing};
use crate::ids::NodeId;
use crate::quorum::client::context::{Context, Replies};
use crate::quorum::marks::Marks;
use crate::quorum::message::{Ask, Fault, Progress, Status, Upkeep};
use crate::quorum::proof::Stamp;
use crate::quorum::quorums::reached;
use crate::quorum::version::Version;

/// How long an offer may be on its way.
const SEAL_AFTER: Duration = Duration::from_secs(1);
/// How long a writer may take to ask how its write ended.
const FORGET_AFTER: Duration = Duration::from_secs(10);
/// How long the journal is kept for a node that answers but lags.
const HOLD_AT_MOST: Duration = Duration::from_secs(600);

/// What the chore remembers between polls.
#[derive(Default)]
pub struct Tide {
    clocks: History,
    horizons: History,
    /// The goals of passes over the journal that failed. Keeping them lets more nodes get there.
    learn_to: Option<Version>,
    sync_to: Option<Version>,
    /// Each node's last word: its marks, and how far it was complete.
    heard: BTreeMap<NodeId, (Marks, Version)>,
    progress: Progress,
}

/// The values that something took as it rose, and when.
#[derive(Default)]
struct History(VecDeque<(Duration, Version)>);

impl History {
    fn record(&mut self, now: Duration, version: Version, kept_for: Duration) {
        if self.0.back().is_none_or(|&(_, last)| last < version) {
            self.0.push_back((now, version));
        }
        while self.0.get(1).is_some_and(|&(at, _)| at + kept_for <= now) {
            self.0.pop_front();
        }
    }

    fn ago(&self, now: Duration, age: Duration) -> Version {
        let old_enough = self.0.iter().rfind(|&&(at, _)| at + age <= now);
        old_enough.map_or(Version::ZERO, |&(_, version)| version)
    }
}

pub fn each(
    statuses: &Replies<Status>,
    mark: impl Fn(&Status) -> Version,
) -> Vec<(NodeId, Version)> {
    statuses
        .0
        .iter()
        .map(|(node, status)| (*node, mark(status)))
        .collect()
}

/// The silent old nodes, if a move cannot end without some of them.
fn awaited(context: &Context, statuses: &Replies<Status>) -> Vec<NodeId> {
    let (quorums, old) = (context.quorums(), &context.entry.nodes);
    let is_silent = |node: NodeId| old.contains(&node) && statuses.get(node).is_none();
    let is_stuck = context.entry.moving_to.is_some()
        && !quorums
            .can_write(|node| context.catalog.members.contains_key(&node) && !is_silent(node));
    quorums
        .members()
        .into_iter()
        .filter(|&node| is_stuck && is_silent(node))
        .collect()
}

impl Repair {
    pub(super) async fn advance(&mut self) -> Result<()> {
        let (operation, memory) = (self.operation(), self.memory.clone());
        let context = Context::new(&operation, &memory)?;
        let statuses = context
            .poll::<Status>(Ask::Status, |_| true, |_| false)
            .await;
        let own = statuses
            .get(self.home)
            .ok_or_else(|| operation.unavailable())?;
        self.watch_for_rollback(&context, &statuses);
        let is_unused = statuses
            .iter()
            .all(|status| status.clock.version == Version::ZERO);
        if is_unused && !is_changing(&context.entry) {
            return Ok(());
        }
        let quorums = context.quorums();
        let (clock, mut marks) = (self.highest_clock(&context, own, &statuses), own.marks);
        marks.sealed = self.seal(own, &clock);
        marks.closed = reached(&each(&statuses, |status| status.marks.learned), |set| {
            quorums.can_write(set)
        });
        marks.floor = reached(&each(&statuses, Status::complete), |set| {
            context.entry.all_nodes().into_iter().all(set)
        });
        marks.horizon = self.horizon(&context, &statuses);
        if let Some(caught_up) = self.catch_up(&context, own, &statuses).await {
            (marks.synced, marks.horizon) = (caught_up, caught_up);
        } else if self.catch_up.is_none() {
            let goal = self.tide.learn_to;
            (marks.learned, self.tide.learn_to) = self
                .follow_journal(
                    &context,
                    &statuses,
                    Status::drained,
                    own.marks.learned,
                    goal,
                )
                .await;
            let goal = self.tide.sync_to;
            (marks.synced, self.tide.sync_to) = self
                .follow_journal(&context, &statuses, Status::quiet, own.marks.synced, goal)
                .await;
        }
        let marks = own.marks.raised_to(marks);
        let progress = Progress {
            pages_compared: self.catch_up.as_ref().map(|catch_up| catch_up.pages),
            behind: self.laggards(&context, marks),
            awaited: awaited(&context, &statuses),
        };
        if marks != own.marks || clock.version >= marks.sealed {
            self.stay_busy();
        }
        if marks != own.marks || clock != own.clock || progress != self.tide.progress {
            self.tide.progress = progress.clone();
            let marks = Box::new(marks);
            self.upkeep::<()>(Upkeep::Advance {
                marks,
                clock,
                progress,
            })
            .await?;
        }
        Ok(())
    }

    /// A peer's clock is taken only once that peer has sealed it, or else a write that is still on
    /// its way here would be sealed off by its own arrival there.
    fn highest_clock(&self, context: &Context, own: &Status, statuses: &Replies<Status>) -> Stamp {
        let offered = statuses.iter().filter(|status| {
            own.clock.version < status.clock.version
                && status.clock.version < status.marks.sealed
                && context.notary().check_stamp(&status.clock)
        });
        let highest = offered
            .map(|status| &status.clock)
            .max_by_key(|clock| clock.version);
        highest.unwrap_or(&own.clock).clone()
    }

    fn seal(&mut self, own: &Status, clock: &Stamp) -> Version {
        let now = self.uptime();
        self.tide
            .clocks
            .record(now, clock.version.next(), SEAL_AFTER);
        let young = own.undecided.iter().find(|intent| !intent.is_abandoned());
        let ripe = self.tide.clocks.ago(now, SEAL_AFTER);
        young.map_or(ripe, |intent| ripe.min(intent.version))
    }

    fn horizon(&mut self, context: &Context, statuses: &Replies<Status>) -> Version {
        let now = self.uptime();
        let possible = reached(&each(statuses, Status::complete), |set| {
            context.quorums().can_write(set)
        });
        let horizons = &mut self.tide.horizons;
        horizons.record(now, possible, HOLD_AT_MOST);
        let slowest = statuses.iter().map(|status| status.marks.synced).min();
        let considerate = horizons
            .ago(now, FORGET_AFTER)
            .min(slowest.unwrap_or_default());
        considerate.max(horizons.ago(now, HOLD_AT_MOST))
    }

    /// Marks are durable before they are told, so one that falls shows an older disk.
    fn watch_for_rollback(&mut self, context: &Context, statuses: &Replies<Status>) {
        for (node, status) in &statuses.0 {
            let before = self
                .tide
                .heard
                .insert(*node, (status.marks, status.complete()));
            if before.is_some_and(|(before, _)| {
                status.marks.sealed < before.sealed || status.marks.synced < before.synced
            }) {
                context.accuse(*node, Fault::Rollback, None);
            }
        }
    }

    fn laggards(&self, context: &Context, marks: Marks) -> Vec<NodeId> {
        let expected = self.tide.horizons.ago(self.uptime(), FORGET_AFTER);
        let mut nodes = context.entry.nodes.clone();
        nodes.retain(|node| {
            let complete = self.tide.heard.get(node).map(|(_, complete)| *complete);
            *node != self.home && marks.floor.max(complete.unwrap_or_default()) < expected
        });
        nodes
    }
}
