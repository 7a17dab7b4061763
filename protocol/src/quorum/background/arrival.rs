//! Telling the catalog that this node has caught up with a move.
//!
//! Writes from the move's own time are on a write quorum of the new nodes already. For all earlier
//! ones, this node must have synced, and must hold the piece that its new position calls for.

use quorate_engine::Result;

use super::local::{LocalReplica, TIMEOUT};
use super::pace::Pace;
use crate::ids::Epoch;
use crate::policy::Layout;
use crate::quorum::message::{Arrived, CheckRows, GetStatus, Target};
use crate::quorum::version::Version;
use crate::runtime::Span;
use crate::secrecy::report_caught_up;

#[derive(Default)]
pub(super) struct Arrival {
    /// The epoch in which the move began, once this node has synced past it.
    since: Option<Epoch>,
    /// The rows whose pieces have yet to be checked against the node's new position.
    unchecked: Option<Span>,
}

impl Arrival {
    pub(super) async fn report_when_ready(
        &mut self,
        local: &LocalReplica,
        pace: &mut Pace,
    ) -> Result<()> {
        let entry = local.entry()?;
        let to = entry.moving_to.as_ref();
        let Some(since) = to.filter(|_| entry.awaits(local.node)).map(|to| to.since) else {
            return Ok(());
        };
        let start = Version::first_of(since);
        if local.call(GetStatus).await?.watermarks.synced < start {
            return Ok(());
        }
        if self.since.replace(since) != Some(since) {
            self.unchecked = (entry.policy.layout() != Layout::Copies).then_some(Span::ALL);
        }
        let slice_end = pace.slice_end();
        while let Some(span) = self.unchecked.clone() {
            if local.uptime() >= slice_end {
                pace.hurry();
                return Ok(());
            }
            let request = CheckRows(Target::full_page(span.clone()));
            self.unchecked = local.maintain(request).await?.map(|key| span.after(key));
            pace.stay_busy();
        }
        if local.call(GetStatus).await?.complete() < start {
            return Ok(());
        }
        local.maintain(Arrived { since }).await?;
        report_caught_up(&local.link.with_timeout(TIMEOUT), entry.id, since).await
    }
}
