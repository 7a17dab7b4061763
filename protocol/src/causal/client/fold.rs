//! Keeps a context small, by trading its entries for a frontier that nodes are witnesses of.
//!
//! Folding is best effort: if too few nodes are in reach, the session goes on with its entries.

use std::collections::BTreeMap;
use std::mem;
use std::sync::Arc;
use std::time::Duration;

use futures_util::lock::Mutex as AsyncMutex;
use parking_lot::Mutex;
use quorate_engine::Result;

use super::deadline::{link_within, lock_within};
use super::hedge::{HedgedFanout, not_genuine};
use super::seen::SessionContext;
use crate::causal::batch::MAX_FRONTIERS;
use crate::causal::context::Context;
use crate::causal::frontier::Frontier;
use crate::causal::message::{Heads, Vouch, Vouched};
use crate::causal::quorums::Quorum;
use crate::ids::{KeyspaceId, Time};
use crate::runtime::{Link, Operation};

/// A context that is to be sent is folded once it has this many parts.
pub(super) const FOLD_AT: usize = 16;
/// A write waits for the fold if the context has this many.
pub(super) const WAIT_AT: usize = 64;
/// A context that is only kept in memory may grow to this many.
pub(super) const IDLE_FOLD_AT: usize = 512;
const FOLD_TIMEOUT: Duration = Duration::from_secs(1);
const PAUSE_AFTER_FAILURE: Duration = Duration::from_millis(500);

/// Decides when one session's context is folded, and folds it.
pub(super) struct Folds {
    keyspace: KeyspaceId,
    context: Arc<SessionContext>,
    /// Held during a fold that is only due to the context's size, so that calls share it.
    folding: AsyncMutex<()>,
    status: Mutex<FoldState>,
}

#[derive(Default)]
struct FoldState {
    in_background: bool,
    /// When the last fold ended, if it failed. No call waits for folds until one succeeds again.
    failed_at: Option<Duration>,
}

impl Folds {
    pub(super) fn new(keyspace: KeyspaceId, context: Arc<SessionContext>) -> Self {
        Self {
            keyspace,
            context,
            folding: AsyncMutex::new(()),
            status: Mutex::default(),
        }
    }

    /// Starts a fold in the background, if the context has this many parts.
    pub(super) fn start_if_due(self: &Arc<Self>, link: &Link, parts: usize) {
        if self.context.parts() < parts {
            return;
        }
        let (mut status, uptime) = (self.status.lock(), link.clock().uptime);
        let is_pausing = (status.failed_at).is_some_and(|at| uptime < at + PAUSE_AFTER_FAILURE);
        if is_pausing || mem::replace(&mut status.in_background, true) {
            return;
        }
        drop(status);
        let (folds, own_link) = (Arc::clone(self), link.with_timeout(FOLD_TIMEOUT));
        link.spawn(async move {
            let operation = own_link.operation(folds.keyspace);
            folds.fold_if_due(&operation, parts).await;
            folds.status.lock().in_background = false;
        });
    }

    /// A context of at most `max_bytes` that stands for all that the session had seen when this
    /// was called. One with `parts` parts is folded first, unless folds are failing.
    pub(super) async fn context_to_send(
        &self,
        operation: &Operation,
        parts: usize,
        max_bytes: usize,
    ) -> Result<Context> {
        if self.context.parts() >= parts {
            self.wait_briefly(operation, parts).await;
        }
        let mut context = self.context.get();
        if context.size_bytes() > max_bytes || context.frontiers.len() > MAX_FRONTIERS {
            context.frontiers = vec![self.fold(operation, &context).await?];
            context.entries.clear();
        }
        Ok(context)
    }

    /// Keeps reads from piling up frontiers faster than folds in the background remove them.
    pub(super) async fn limit_frontiers(&self, operation: &Operation) {
        if self.context.frontier_count() > MAX_FRONTIERS {
            Box::pin(self.wait_briefly(operation, MAX_FRONTIERS)).await;
        }
    }

    /// Spends up to half of a call's time on a fold, unless folds are failing.
    async fn wait_briefly(&self, call: &Operation, parts: usize) {
        if self.status.lock().failed_at.is_some() {
            return;
        }
        let link = link_within(call, FOLD_TIMEOUT.min(call.time_left() / 2));
        self.fold_if_due(&link.operation(self.keyspace), parts)
            .await;
    }

    /// Folds after any fold that is under way, if the context has this many parts even then.
    async fn fold_if_due(&self, operation: &Operation, parts: usize) {
        let guard = lock_within(&self.folding, operation).await;
        let context = self.context.get();
        if guard.is_some() && context.parts() >= parts {
            self.fold(operation, &context).await.ok();
        }
    }

    async fn fold(&self, operation: &Operation, context: &Context) -> Result<Frontier> {
        loop {
            let found = gather_witnesses(operation, context, Heads::default()).await?;
            if let Some((frontier, _)) = found {
                self.context.note_folded(context, &frontier);
                self.status.lock().failed_at = None;
                return Ok(frontier);
            }
            if let Err(error) = operation.retry().await {
                self.status.lock().failed_at = Some(operation.link().clock().uptime);
                return Err(error);
            }
        }
    }
}

/// One attempt at a frontier that stands for `context` and `heads`. With it comes a time that is no
/// earlier than any version in it, and that no Byzantine node can have inflated.
pub(super) async fn gather_witnesses(
    operation: &Operation,
    context: &Context,
    heads: Heads,
) -> Result<Option<(Frontier, Time)>> {
    let (entry, catalog, context) = (operation.entry()?, operation.catalog(), context.clone());
    // With spare witnesses, more of them can be down when other nodes copy their feeds.
    let (wanted, needed) = (Quorum::context(&entry), Quorum::witnesses(&entry));
    let mut fanout = HedgedFanout::new(operation, &entry, wanted, Vouch { context, heads });
    let (mut witnesses, mut times) = (BTreeMap::new(), Vec::new());
    while !wanted.reached(|node| witnesses.contains_key(&node)) {
        let next = if needed.reached(|node| witnesses.contains_key(&node)) {
            fanout.next_prompt().await
        } else {
            fanout.next().await
        };
        let Some((node, Vouched { witness, latest })) = next else {
            break;
        };
        if witness.is_from(node, &catalog, &entry) {
            witnesses.insert(node, witness);
            times.push(latest);
        } else {
            fanout.reject(node, not_genuine("a signature"));
        }
    }
    if !needed.reached(|node| witnesses.contains_key(&node)) {
        return Ok(None);
    }
    debug_assert_eq!(times.len(), witnesses.len(), "each witness counts once");
    times.sort_unstable();
    let (epoch, time) = (entry.changed, times[entry.policy.faulty()]);
    Ok(Some((Frontier { epoch, witnesses }, time)))
}
