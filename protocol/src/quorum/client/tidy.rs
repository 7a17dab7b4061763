//! Finishing abandoned writes that are in nobody's way.
//!
//! Nodes that may be faulty cannot be trusted with that. Until a client does it, such a write
//! keeps deletes from being collected and a move from ending.

use std::sync::Arc;
use std::time::Duration;

use quorate_engine::Result;

use super::Handle;
use super::context::{Context, Memory, Replies};
use super::resolve::Resolver;
use crate::identity::Right;
use crate::quorum::message::{Ask, PAGE_ROWS, Standing, Status};
use crate::runtime::Operation;

const TIDY_EVERY: Duration = Duration::from_secs(1);
const TIDY_FOR: Duration = Duration::from_secs(10);
const POLL: Duration = Duration::from_millis(10);
const TRIES: usize = 3;

impl Context<'_> {
    /// Starts on it in the background, unless that was done a moment ago.
    pub fn tidy_soon(&self) {
        let mut tidying = self.memory.tidying.lock();
        if tidying.is_running || self.uptime() < tidying.not_before || !self.may(Right::Read) {
            return;
        }
        tidying.is_running = true;
        drop(tidying);
        let operation = self.link().with_timeout(TIDY_FOR).operation(self.entry.id);
        let memory = Arc::clone(self.memory);
        self.link().spawn(async move {
            tidy(&operation, &memory).await.ok();
            let mut tidying = memory.tidying.lock();
            tidying.is_running = false;
            tidying.not_before = operation.link().clock().uptime + TIDY_EVERY;
        });
    }
}

async fn tidy(operation: &Operation, memory: &Arc<Memory>) -> Result<()> {
    let statuses = loop {
        let context = Context::new(operation, memory)?;
        let statuses = context
            .poll::<Status>(Ask::Status, |_| true, |_| false)
            .await;
        if context.quorums().can_write(statuses.anyone()) {
            break statuses;
        }
        operation.retry().await?;
    };
    // Each node's first, then each node's second: a faulty node's list cannot crowd out the others.
    let lists = statuses.iter().flat_map(|status| {
        status
            .undecided
            .iter()
            .filter(|intent| intent.is_abandoned())
            .enumerate()
    });
    let mut abandoned: Vec<_> = lists.map(|(rank, intent)| (rank, intent.version)).collect();
    abandoned.sort_unstable();
    abandoned.dedup();
    abandoned.truncate(PAGE_ROWS);
    let mut resolver = Resolver::of_abandoned(abandoned.iter().map(|&(_, version)| version));
    for (_, version) in abandoned {
        // A vote leaves a record at every node, so there is none on what a node merely claims.
        let ask = Ask::Inquire {
            version,
            ballot: None,
            show_intent: true,
        };
        let is_shown = |standings: &Replies<Standing>| {
            standings.iter().any(|standing| {
                matches!(
                    standing,
                    Standing::Open {
                        intent: Some(_),
                        ..
                    } | Standing::Decided(_)
                )
            })
        };
        if !is_shown(
            &Context::new(operation, memory)?
                .standings(version, ask, is_shown)
                .await,
        ) {
            continue;
        }
        for _ in 0..TRIES {
            if resolver
                .settle(&Context::new(operation, memory)?, version)
                .await
                .is_some()
            {
                break;
            }
            operation.retry().await?;
        }
    }
    Ok(())
}

impl Handle {
    /// Decides the abandoned writes that the nodes hold. Needed only if nodes may be faulty.
    pub async fn finish_abandoned(&self) -> Result<()> {
        tidy(&self.operation(), &self.memory).await
    }

    /// Lets a process that is about to exit see through what it began for others.
    pub async fn wait_for_tidying(&self) {
        let operation = self.operation();
        while self.memory.tidying.lock().is_running && !operation.time_left().is_zero() {
            self.link.sleep(POLL).await;
        }
    }
}
