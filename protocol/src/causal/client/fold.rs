//! Keeps a context small, by trading its entries for a frontier that nodes bear witness to.
//!
//! Folding is housekeeping: if too few nodes are at hand, the session goes on with its entries.

use std::collections::BTreeMap;
use std::time::Duration;

use quorate_engine::Result;

use super::canvass::{Canvass, lied};
use super::{Handle, take_turn};
use crate::causal::batch::MAX_FRONTIERS;
use crate::causal::quorums::Quorums;
use crate::causal::{Body, Context, Frontier, Heads, Vouched};
use crate::ids::Time;
use crate::runtime::Operation;

/// A context that is to be sent is folded once it has this many parts.
pub const FOLD_AT: usize = 16;
/// A write waits for the fold if the context has this many.
pub const WAIT_AT: usize = 64;
/// A context that is only kept in memory may grow further.
pub const IDLE_FOLD_AT: usize = 512;
const LONGEST_FOLD: Duration = Duration::from_secs(1);
const PAUSE_AFTER_FAILURE: Duration = Duration::from_millis(500);

#[derive(Default)]
pub struct Folds {
    in_background: bool,
    /// When the last one ended, if it failed. Nobody waits for folds until one succeeds again.
    failed_at: Option<Duration>,
}

impl Handle {
    /// Starts a fold if the context has this many parts.
    pub(super) fn fold_soon(&self, parts: usize) {
        let mut state = self.session.state.lock();
        let uptime = self.link.clock().uptime;
        let pausing = |failed_at| uptime < failed_at + PAUSE_AFTER_FAILURE;
        if state.context.parts() < parts
            || state.folds.failed_at.is_some_and(pausing)
            || std::mem::replace(&mut state.folds.in_background, true)
        {
            return;
        }
        drop(state);
        let handle = self.with_timeout(LONGEST_FOLD);
        self.link.spawn(async move {
            handle.fold_in_turn(&handle.operation(), parts).await;
            handle.session.state.lock().folds.in_background = false;
        });
    }

    /// A context of at most `most_bytes` that stands for all that the session had seen when this
    /// was called. One with `parts` parts is folded first, unless folds are failing.
    pub(super) async fn context_to_send(
        &self,
        operation: &Operation,
        parts: usize,
        most_bytes: usize,
    ) -> Result<Context> {
        let is_worth_waiting = {
            let state = self.session.state.lock();
            state.context.parts() >= parts && state.folds.failed_at.is_none()
        };
        if is_worth_waiting {
            let brief = self.within(operation, LONGEST_FOLD.min(operation.time_left() / 2));
            self.fold_in_turn(&brief.operation(), parts).await;
        }
        let mut context = self.context();
        if context.size_bytes() > most_bytes || context.frontiers.len() > MAX_FRONTIERS {
            context.frontiers = vec![self.fold(operation, &context).await?];
            context.entries.clear();
        }
        Ok(context)
    }

    /// Keeps reads from piling up frontiers faster than folds in the background remove them.
    pub(super) async fn fold_frontiers(&self, operation: &Operation) {
        let is_due = {
            let state = self.session.state.lock();
            state.context.frontiers.len() > MAX_FRONTIERS && state.folds.failed_at.is_none()
        };
        if is_due {
            let brief = self.within(operation, LONGEST_FOLD.min(operation.time_left() / 2));
            Box::pin(self.fold_in_turn(&brief.operation(), MAX_FRONTIERS)).await;
        }
    }

    /// Folds after any fold that is under way, if the context has this many parts even then.
    async fn fold_in_turn(&self, operation: &Operation, parts: usize) {
        let turn = take_turn(&self.session.folding, operation).await;
        let context = self.context();
        if turn.is_some() && context.parts() >= parts {
            self.fold(operation, &context).await.ok();
        }
    }

    async fn fold(&self, operation: &Operation, context: &Context) -> Result<Frontier> {
        loop {
            let found = self.gather_witnesses(operation, context, Heads::default());
            if let Some((frontier, _)) = found.await? {
                let mut state = self.session.state.lock();
                state.context.fold(context, &frontier);
                state.folds.failed_at = None;
                return Ok(frontier);
            }
            let outcome = operation.retry().await;
            if outcome.is_err() {
                self.session.state.lock().folds.failed_at = Some(self.link.clock().uptime);
            }
            outcome?;
        }
    }

    /// One attempt at a frontier that stands for `context` and `heads`. With it comes a time that
    /// is no earlier than any version in it, and that no faulty node can have inflated.
    pub(super) async fn gather_witnesses(
        &self,
        operation: &Operation,
        context: &Context,
        heads: Heads,
    ) -> Result<Option<(Frontier, Time)>> {
        let (entry, catalog, context) = (operation.entry()?, operation.catalog(), context.clone());
        // More witnesses than are needed let more of them be down when others copy their feeds.
        let (wanted, needed) = (Quorums::context(&entry), Quorums::witnesses(&entry));
        let body = Body::Vouch { context, heads };
        let mut canvass = Canvass::<Vouched>::new(operation, &entry, wanted.clone(), body);
        let (mut witnesses, mut times) = (BTreeMap::new(), Vec::new());
        while !wanted.are_met(|node| witnesses.contains_key(&node)) {
            let next = if needed.are_met(|node| witnesses.contains_key(&node)) {
                canvass.next_prompt().await
            } else {
                canvass.next().await
            };
            let Some((node, Vouched { witness, latest })) = next else {
                break;
            };
            if witness.is_from(node, &catalog, &entry) {
                witnesses.insert(node, witness);
                times.push(latest);
            } else {
                canvass.reject(node, lied("a signature"));
            }
        }
        if !needed.are_met(|node| witnesses.contains_key(&node)) {
            return Ok(None);
        }
        times.sort_unstable();
        let epoch = entry.changed;
        let time = times[entry.policy.faulty()];
        Ok(Some((Frontier { epoch, witnesses }, time)))
    }
}
