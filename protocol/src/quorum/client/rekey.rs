//! Re-encrypting values as transactions, which therefore never supersede a newer write.

use std::time::Duration;

use bytes::Bytes;
use quorate_engine::Result;

use super::Handle;
use super::commit::commit;
use super::context::Context;
use crate::ids::NodeId;
use crate::quorum::intent::Guards;
use crate::quorum::message::{Ask, Status, Summary, Target};
use crate::quorum::version::Version;
use crate::runtime::{Span, Writes};
use crate::secrecy::{OldestInPage, Pass, Reencrypt, Walk};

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
    type Cursor = Bytes;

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

    async fn fence(&self, walk: Walk) -> Result<()> {
        self.await_closing(walk.node).await
    }

    async fn oldest_in_page(
        &self,
        walk: Walk,
        after: Option<&Bytes>,
    ) -> Result<OldestInPage<Bytes>> {
        let operation = self.operation();
        let summary: Summary = loop {
            let ask = Ask::Summarize {
                span: Span::all_after(after),
                cap: Version::ZERO,
            };
            match Context::new(&operation, &self.memory)?
                .ask_one(walk.node, ask, Duration::ZERO)
                .await
            {
                Err(_) if operation.attempts() < 3 => operation.retry().await?,
                summary => break summary?,
            }
        };
        Ok(OldestInPage {
            key_epoch: summary.oldest_key_epoch,
            last: summary.through,
        })
    }
}
