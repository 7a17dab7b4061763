//! Re-encrypting values as transactions, which therefore never supersede a newer write.

use bytes::Bytes;
use quorate_engine::Result;

use super::Handle;
use super::attempt::Attempt;
use super::commit::commit;
use crate::quorum::intent::ReadSet;
use crate::quorum::message::{GetStatus, Summarize, Target};
use crate::quorum::version::Version;
use crate::runtime::{Operation, Span, Writes};
use crate::secrecy::{OldestInPage, Pass, Reencrypt, Walk};

const KEYS_PER_PASS: usize = 256;
const MAX_SUMMARY_RETRIES: u32 = 3;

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
            let page = self.read(&operation, &target).await?;
            let current = operation.entry()?.keys.epoch();
            let (mut writes, mut read_set, mut seen) = (Writes::new(), ReadSet::default(), 0);
            for found in page.found.into_iter().filter(|found| found.seen.live) {
                seen += 1;
                if found.key_epoch < current {
                    read_set.keys.insert(found.key.clone(), found.seen);
                    writes.insert(found.key, found.value);
                }
            }
            if writes.is_empty()
                || commit(&operation, &self.state, &self.keyring, &writes, &read_set).await?
            {
                let rest = page.through.map(|key| span.after(key));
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

    /// A Byzantine node may have hidden a write under the old key. Waits until the walk's node
    /// would no longer take one, so that what it then says it holds is all that it ever will.
    async fn fence(&self, operation: &Operation, walk: Walk) -> Result<()> {
        loop {
            let attempt = Attempt::new(operation, &self.state)?;
            if !attempt.is_byzantine() || !attempt.entry.keys.is_rekeying() {
                return Ok(());
            }
            let status = operation.call(walk.node, attempt.request(GetStatus)).await;
            let rekeyed = Version::first_of(attempt.entry.changed);
            if status.is_ok_and(|status| status.watermarks.closed >= rekeyed) {
                return Ok(());
            }
            attempt.resolve_abandoned_soon();
            operation.retry().await?;
        }
    }

    async fn oldest_in_page(
        &self,
        operation: &Operation,
        walk: Walk,
        after: Option<&Bytes>,
    ) -> Result<OldestInPage<Bytes>> {
        let summary = loop {
            let request = Attempt::new(operation, &self.state)?.request(Summarize {
                span: Span::all_after(after),
                cap: Version::ZERO,
            });
            match operation.call(walk.node, request).await {
                Err(_) if operation.attempts() < MAX_SUMMARY_RETRIES => operation.retry().await?,
                summary => break summary?,
            }
        };
        Ok(OldestInPage {
            key_epoch: summary.oldest_key_epoch,
            last: summary.through,
        })
    }
}
