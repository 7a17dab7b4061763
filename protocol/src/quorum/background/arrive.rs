//! Telling the catalog that this node has its part of a move.
//!
//! Writes from the move's own time are on a write quorum of the new nodes already. For all earlier
//! ones, this node must have synced, and must hold the piece that its new place calls for.

use bytes::Bytes;
use quorate_engine::Result;

use super::{Repair, TIMEOUT, TURN};
use crate::ids::Epoch;
use crate::policy::Layout;
use crate::quorum::message::{Ask, PAGE_ROWS, Status, Target, Upkeep};
use crate::quorum::version::Version;
use crate::runtime::Span;
use crate::secrecy::report_caught_up;

pub struct Arrival {
    since: Epoch,
    /// The rows whose pieces have yet to be held against the node's new place.
    unexamined: Option<Span>,
}

impl Repair {
    pub(super) async fn arrive(&mut self) -> Result<()> {
        let entry = self.operation().entry()?;
        let Some(since) = (entry.moving_to.as_ref())
            .filter(|_| entry.awaits(self.home))
            .map(|to| to.since)
        else {
            return Ok(());
        };
        let start = Version::first_of(since);
        if self.ask_home::<Status>(Ask::Status).await?.marks.synced < start {
            return Ok(());
        }
        if self
            .arrival
            .as_ref()
            .is_none_or(|arrival| arrival.since != since)
        {
            let unexamined = (entry.policy.layout() != Layout::Copies).then_some(Span::ALL);
            self.arrival = Some(Arrival { since, unexamined });
        }
        let turn_ends = self.uptime() + TURN;
        while let Some(span) = self
            .arrival
            .as_ref()
            .and_then(|arrival| arrival.unexamined.clone())
        {
            if self.uptime() >= turn_ends {
                self.is_hurried = true;
                return Ok(());
            }
            let target = Target::Span {
                span: span.clone(),
                limit: PAGE_ROWS,
            };
            let through: Option<Bytes> = self.upkeep(Upkeep::Examine(target)).await?;
            let unexamined = through.map(|key| span.after(key));
            self.arrival = Some(Arrival { since, unexamined });
            self.stay_busy();
        }
        if self.ask_home::<Status>(Ask::Status).await?.complete() < start {
            return Ok(());
        }
        self.upkeep::<()>(Upkeep::Arrived { since }).await?;
        report_caught_up(&self.link.with_timeout(TIMEOUT), self.keyspace, since).await
    }
}
