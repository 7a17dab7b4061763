//! Comparing rows with peers' page by page, by digest: to catch up once their journals have been
//! forgotten, and to scrub. Only a page that differs is listed, and only missing parts travel.

use std::time::Duration;

use bytes::Bytes;
use quorate_engine::Result;

use super::advance::each;
use super::{Repair, TURN};
use crate::ids::NodeId;
use crate::quorum::client::context::{Context, Replies};
use crate::quorum::marks::Marks;
use crate::quorum::message::{Ask, PAGE_ROWS, Status, Summary, Target, Upkeep};
use crate::quorum::quorums::reached;
use crate::quorum::version::Version;
use crate::runtime::Span;

const FIRST_SCRUB_AFTER: Duration = Duration::from_secs(20);
const SCRUB_EVERY: Duration = Duration::from_secs(3600);

pub struct CatchUp {
    /// The horizon that this node will have reached.
    goal: Version,
    rest: Option<Span>,
    pub pages: u64,
}

pub struct Scrub {
    not_before: Duration,
    rest: Span,
}

impl Scrub {
    pub fn new(now: Duration) -> Self {
        Self {
            not_before: now + FIRST_SCRUB_AFTER,
            rest: Span::ALL,
        }
    }
}

impl Repair {
    /// Works on catching up from state, if that is needed. Returns the horizon when it is reached.
    pub(super) async fn catch_up(
        &mut self,
        context: &Context<'_>,
        own: &Status,
        statuses: &Replies<Status>,
    ) -> Option<Version> {
        let mut catch_up = self
            .catch_up
            .take()
            .or_else(|| plan(context, own, statuses))?;
        let mut vouchers = context.entry.nodes.clone();
        vouchers.retain(|&node| {
            statuses
                .get(node)
                .is_some_and(|status| status.marks.synced >= catch_up.goal)
        });
        let turn_ends = self.uptime() + TURN;
        while let Some(span) = catch_up.rest.clone() {
            if self.uptime() >= turn_ends {
                self.is_hurried = true;
                break;
            }
            let Ok(rest) = self.compare(span, catch_up.goal, &vouchers).await else {
                break;
            };
            (catch_up.rest, catch_up.pages) = (rest, catch_up.pages + 1);
        }
        self.stay_busy();
        // An older intent may be all that this node has to show of a write.
        let is_drained = own
            .undecided
            .first()
            .is_none_or(|oldest| oldest.version >= catch_up.goal);
        if catch_up.rest.is_none() && is_drained {
            return Some(catch_up.goal);
        }
        self.catch_up = Some(catch_up);
        None
    }

    /// Checks one page of this node's rows and parts, if a scrub is due.
    pub(super) async fn scrub(&mut self, marks: Marks) -> Result<()> {
        if self.uptime() < self.scrub.not_before || self.catch_up.is_some() {
            return Ok(());
        }
        let span = self.scrub.rest.clone();
        let target = Target::Span {
            span: span.clone(),
            limit: PAGE_ROWS,
        };
        // Rows that cannot be read here are found by the comparison.
        let examined = self
            .upkeep::<Option<Bytes>>(Upkeep::Examine(target))
            .await
            .ok()
            .flatten();
        let page = examined
            .clone()
            .map_or(span.clone(), |key| span.through(key));
        let peers = self.operation().entry()?.nodes.clone();
        let left = self
            .compare(page, marks.floor.max(marks.horizon), &peers)
            .await?;
        let rest = left.map(|left| Span {
            start: left.start,
            ..Span::ALL
        });
        match rest.or(examined.map(|key| span.after(key))) {
            Some(rest) => {
                self.scrub.rest = rest;
                self.stay_busy();
            }
            None => {
                self.scrub = Scrub {
                    not_before: self.uptime() + SCRUB_EVERY,
                    rest: Span::ALL,
                }
            }
        }
        Ok(())
    }

    /// Brings the first rows of `span` up to date below `cap`, and returns what is left of it.
    async fn compare(&self, span: Span, cap: Version, vouchers: &[NodeId]) -> Result<Option<Span>> {
        let own = self
            .ask_home::<Summary>(Ask::Summarize {
                span: span.clone(),
                cap,
            })
            .await
            .ok();
        let mut through = own.as_ref().and_then(|own| own.through.clone());
        let page = through
            .clone()
            .map_or(span.clone(), |key| span.through(key));
        let operation = self.operation();
        let context = Context::new(&operation, &self.memory)?;
        let agrees = |summary: &Summary| {
            summary.through.is_none()
                && own.as_ref().is_some_and(|own| own.digest == summary.digest)
        };
        let is_vouched =
            |summaries: &Replies<Summary>| context.quorums().can_vouch(summaries.who(agrees));
        let (mut round, mut summaries) = (context.round(), Replies::new());
        let peers = vouchers
            .iter()
            .copied()
            .filter(|&node| node != self.home && context.catalog.members.contains_key(&node));
        round.ask_all(
            peers,
            &context.request(Ask::Summarize {
                span: page.clone(),
                cap,
            }),
        );
        context
            .gather(&mut round, &mut summaries, |_| true, is_vouched)
            .await;
        if !is_vouched(&summaries) {
            let target = Target::Span {
                span: page,
                limit: PAGE_ROWS,
            };
            through = self.refresh(target, None).await?.through.or(through);
        }
        Ok(through.map(|key| span.after(key)))
    }
}

/// A catch-up, if too few nodes still have the journal from where this one stands.
fn plan(context: &Context, own: &Status, statuses: &Replies<Status>) -> Option<CatchUp> {
    let (quorums, synced) = (context.quorums(), own.marks.synced);
    let forgotten = reached(&each(statuses, |status| status.marks.horizon), |set| {
        quorums.can_vouch(set)
    });
    let remembers = |status: &Status| status.marks.horizon <= synced;
    let goal = if forgotten > synced {
        forgotten
    } else if statuses.iter().all(remembers) || quorums.are_witnesses(statuses.who(remembers)) {
        return None;
    } else {
        reached(&each(statuses, Status::complete), |set| {
            quorums.can_write(set)
        })
    };
    (goal > synced).then_some(CatchUp {
        goal,
        rest: Some(Span::ALL),
        pages: 0,
    })
}
