//! Anti-entropy over rows: comparing them with peers' page by page, by digest. A node catches up
//! this way once its peers have forgotten the journal that it needs, and the scrub uses it too.
//!
//! Only a page that differs is read, and only missing parts travel.

use std::collections::BTreeMap;

use quorate_engine::Result;

use super::local::LocalReplica;
use super::pace::Pace;
use super::repair::repair_rows;
use crate::ids::NodeId;
use crate::quorum::client::attempt::Attempt;
use crate::quorum::client::replies::Replies;
use crate::quorum::message::{ReplicaStatus, Summarize, Summary, Target};
use crate::quorum::version::Version;
use crate::runtime::Span;

/// Catching up from state, which may take many cycles.
#[derive(Default)]
pub(super) struct CatchUp(Option<Comparison>);

struct Comparison {
    /// This node's `synced` and `horizon` once it is done.
    goal: Version,
    rest: Option<Span>,
    pages_compared: u64,
}

impl CatchUp {
    /// `None` unless a catch-up is under way.
    pub(super) fn pages_compared(&self) -> Option<u64> {
        self.0.as_ref().map(|pass| pass.pages_compared)
    }

    /// Works for one time slice, if a catch-up is needed. Returns the goal when it is reached.
    pub(super) async fn run(
        &mut self,
        local: &LocalReplica,
        pace: &mut Pace,
        attempt: &Attempt<'_>,
        own: &ReplicaStatus,
        statuses: &Replies<ReplicaStatus>,
    ) -> Option<Version> {
        let mut pass = self.0.take().or_else(|| plan(attempt, own, statuses))?;
        let goal = pass.goal;
        let has_synced = statuses.who(|status| status.watermarks.synced >= goal);
        let mut vouchers = attempt.entry.nodes.clone();
        vouchers.retain(|&node| has_synced(node));
        let slice_end = pace.slice_end();
        while let Some(span) = pass.rest.clone() {
            if local.uptime() >= slice_end {
                pace.hurry();
                break;
            }
            let Ok(rest) = compare_page(local, span, goal, &vouchers).await else {
                break;
            };
            pass.rest = rest;
            pass.pages_compared += 1;
        }
        pace.stay_busy();
        // An older intent may be all that this node has to show of a write.
        let is_drained = own.undecided.first().is_none_or(|it| it.version >= goal);
        if pass.rest.is_none() && is_drained {
            return Some(goal);
        }
        self.0 = Some(pass);
        None
    }
}

/// A catch-up, if too few nodes still have the journal from where this one stands.
fn plan(
    attempt: &Attempt,
    own: &ReplicaStatus,
    statuses: &Replies<ReplicaStatus>,
) -> Option<Comparison> {
    let (quorums, synced) = (attempt.quorums(), own.watermarks.synced);
    let horizon = |status: &ReplicaStatus| status.watermarks.horizon;
    let forgotten = statuses.highest_reached(horizon, |set| quorums.can_vouch(set));
    let remembers = |status: &ReplicaStatus| horizon(status) <= synced;
    let goal = if forgotten > synced {
        forgotten
    } else if statuses.iter().all(remembers) || quorums.are_witnesses(statuses.who(remembers)) {
        return None;
    } else {
        statuses.highest_reached(ReplicaStatus::complete, |set| quorums.can_write(set))
    };
    (goal > synced).then_some(Comparison {
        goal,
        rest: Some(Span::ALL),
        pages_compared: 0,
    })
}

/// Brings the first rows of `span` up to date below `cap`, and returns what is left of the span.
/// They are up to date already if an honest node among `vouchers` has the same.
pub(super) async fn compare_page(
    local: &LocalReplica,
    span: Span,
    cap: Version,
    vouchers: &[NodeId],
) -> Result<Option<Span>> {
    let summarize = |span: &Span| Summarize {
        span: span.clone(),
        cap,
    };
    let own = local.call(summarize(&span)).await.ok();
    let mut through = own.as_ref().and_then(|own| own.through.clone());
    let page = (through.clone()).map_or(span.clone(), |key| span.through(key));
    let operation = local.operation();
    let attempt = local.attempt(&operation)?;
    let agrees = |summary: &Summary| {
        summary.through.is_none() && own.as_ref().is_some_and(|own| own.digest == summary.digest)
    };
    let is_vouched =
        |summaries: &Replies<Summary>| attempt.quorums().can_vouch(summaries.who(agrees));
    let mut peers = vouchers.to_vec();
    peers.retain(|node| *node != local.node && attempt.catalog.members.contains_key(node));
    let (mut fanout, mut summaries) = (operation.fanout(), Replies::new());
    fanout.send_all(peers, attempt.request(summarize(&page)));
    attempt
        .gather(&mut fanout, &mut summaries, |_| true, is_vouched)
        .await;
    if !is_vouched(&summaries) {
        let repaired = repair_rows(local, Target::full_page(page), None, BTreeMap::new()).await?;
        through = repaired.through.or(through);
    }
    Ok(through.map(|key| span.after(key)))
}
