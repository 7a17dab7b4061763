//! The scrub: a slow pass over this node's rows and parts, to find damage that no read meets.

use std::time::Duration;

use quorate_engine::Result;

use super::anti_entropy::compare_page;
use super::local::LocalReplica;
use super::pace::Pace;
use crate::quorum::message::{CheckRows, Target};
use crate::quorum::watermarks::Watermarks;
use crate::runtime::Span;

const FIRST_SCRUB_AFTER: Duration = Duration::from_secs(20);
const SCRUB_EVERY: Duration = Duration::from_secs(3600);

pub(super) struct Scrub {
    not_before: Duration,
    rest: Span,
}

impl Scrub {
    pub(super) fn new(uptime: Duration) -> Self {
        Self {
            not_before: uptime + FIRST_SCRUB_AFTER,
            rest: Span::ALL,
        }
    }

    /// Checks the next page, and compares it with the peers', if a scrub is due.
    pub(super) async fn check_page(
        &mut self,
        local: &LocalReplica,
        pace: &mut Pace,
        watermarks: Watermarks,
    ) -> Result<()> {
        if local.uptime() < self.not_before {
            return Ok(());
        }
        let span = self.rest.clone();
        let request = CheckRows(Target::full_page(span.clone()));
        // Rows that cannot be read here are found by the comparison.
        let checked = local.maintain(request).await.ok().flatten();
        let page = (checked.clone()).map_or(span.clone(), |key| span.through(key));
        let (cap, entry) = (watermarks.floor.max(watermarks.horizon), local.entry()?);
        let uncompared = compare_page(local, page, cap, &entry.nodes).await?;
        let rest = uncompared.map(|Span { start, .. }| Span { start, ..Span::ALL });
        match rest.or(checked.map(|key| span.after(key))) {
            Some(rest) => {
                self.rest = rest;
                pace.stay_busy();
            }
            None => (self.not_before, self.rest) = (local.uptime() + SCRUB_EVERY, Span::ALL),
        }
        Ok(())
    }
}
