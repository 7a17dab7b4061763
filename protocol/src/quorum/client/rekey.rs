//! Re-encrypting values as transactions, which therefore never supersede a newer write.

use std::time::Duration;

use quorate_engine::Result;

use super::Handle;
use super::commit::commit;
use super::context::Context;
use crate::ids::{KeyEpoch, NodeId};
use crate::quorum::intent::Guards;
use crate::quorum::message::{Ask, Status, Summary, Target};
use crate::quorum::version::Version;
use crate::runtime::{Span, Writes};
use crate::secrecy::{Pass, Reencrypt, walk_deadline};

const KEYS_PER_PASS: usize = 256;

impl Handle {
    /// A faulty node may have hidden a write under the old key. Waits until `node` would no longer
    /// take one, so that what it then says it holds is all that it ever will.
    async fn await_closing(&self, node: NodeId) -> Result<()> {
        let operation = self.operation();
        loop {
            let context = Context::new(&operation, &self.memory)?;
            if !context.notary().is_needed() || !context.entry.keys.is_rekeying() {
                return Ok(());
            }
            let status = context
                .ask_one::<Status>(node, Ask::Status, Duration::ZERO)
                .await;
            if status
                .is_ok_and(|status| status.marks.closed >= Version::first_of(context.entry.changed))
            {
                return Ok(());
            }
            context.tidy_soon();
            operation.retry().await?;
        }
    }
}

impl Reencrypt for Handle {
    async fn reencrypt(&self, span: Span) -> Result<Pass> {
        let operation = self.operation();
        let mut limit = KEYS_PER_PASS;
        loop {
            let target = Target::Span {
                span: span.clone(),
                limit,
            };
            let reading = self.read(&operation, &target).await?;
            let current = operation.entry()?.keys.epoch();
            let (mut writes, mut guards, mut seen) = (Writes::new(), Guards::default(), 0);
            for found in reading.found.into_iter().filter(|found| found.seen.live) {
                seen += 1;
                if found.key_epoch < current {
                    guards.keys.insert(found.key.clone(), found.seen);
                    writes.insert(found.key, found.value);
                }
            }
            if writes.is_empty()
                || commit(&operation, &self.memory, &self.keyring, &writes, &guards).await?
            {
                let rest = reading.through.map(|key| span.after(key));
                let rewritten = writes.len() as u64;
                return Ok(Pass {
                    seen,
                    rewritten,
                    rest,
                });
            }
            limit = limit.div_ceil(2);
            operation.retry().await?;
        }
    }

    async fn oldest_key_epoch(&self, node: NodeId) -> Result<Option<KeyEpoch>> {
        self.await_closing(node).await?;
        let (mut span, mut oldest) = (Span::ALL, None);
        let whole = walk_deadline(&self.link, self.keyspace);
        while !whole.time_left().is_zero() {
            let operation = self.operation();
            let summary: Summary = loop {
                let ask = Ask::Summarize {
                    span: span.clone(),
                    cap: Version::ZERO,
                };
                match Context::new(&operation, &self.memory)?
                    .ask_one(node, ask, Duration::ZERO)
                    .await
                {
                    Err(_) if operation.attempts() < 3 => operation.retry().await?,
                    summary => break summary?,
                }
            };
            oldest = oldest.into_iter().chain(summary.oldest_key_epoch).min();
            match summary.through {
                Some(key) if span.contains(&key) => span = span.after(key),
                _ => return Ok(oldest),
            }
        }
        Err(whole.unavailable())
    }
}
