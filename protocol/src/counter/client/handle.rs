//! The calls on one counter keyspace.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use parking_lot::Mutex;
use quorate_engine::Result;
use rand::RngExt;

use super::add::Addition;
use super::fold::{folds, reencryptions, send_replacements};
use super::read::{QuorumRead, read_quorum};
use super::subtotals::SubtotalCache;
use crate::catalog::Catalog;
use crate::counter::message::{Fence, RecordPosition, RecordRange, Summarize, span_of};
use crate::counter::record::{Author, nodes_fold};
use crate::identity::Right;
use crate::ids::KeyspaceId;
use crate::runtime::{Link, Operation, Page, Span};
use crate::secrecy::{Cipher, Keyring, OldestInPage, Pass, Reencrypt, Walk};

/// A reader folds a counter that has this many subtotals in closed generations.
const SUBTOTALS_WORTH_FOLDING: usize = 8;
/// Where only readers can fold, one new subtotal in so many makes its client fold, if it may read.
const SUBTOTALS_PER_FOLD: u32 = 64;
/// How long a fold waits for the nodes beyond its quorum, whose records it should cover too.
const STRAGGLER_WAIT: Duration = Duration::from_millis(50);

/// A client's access to one counter keyspace. Clones share their idle subtotals.
#[derive(Clone)]
pub struct Handle {
    link: Link,
    keyspace: KeyspaceId,
    keyring: Keyring,
    cache: Arc<Mutex<SubtotalCache>>,
}

impl Handle {
    /// Sends nothing until the first call.
    pub fn new(link: Link, keyspace: KeyspaceId, keyring: Keyring) -> Self {
        Self {
            link,
            keyspace,
            keyring,
            cache: Arc::default(),
        }
    }

    /// A clone whose calls each give up after `timeout`.
    #[must_use]
    pub fn with_timeout(&self, timeout: Duration) -> Self {
        let link = self.link.with_timeout(timeout);
        Self {
            link,
            ..self.clone()
        }
    }

    /// Adds to a counter on a write quorum. An addition that fails in doubt counts once or never.
    pub async fn add(&self, key: Bytes, amount: i64) -> Result<()> {
        let addition = Addition {
            operation: &self.operation(),
            keyring: &self.keyring,
            cache: &self.cache,
            key: &key,
            amount,
        };
        let opened_subtotal = addition.run().await?;
        if opened_subtotal && self.draws_a_fold() {
            let brief = self.with_timeout((STRAGGLER_WAIT * 4).min(self.link.timeout() / 8));
            // Boxed, so that every addition's future does not carry the room for a rare step.
            Box::pin(brief.fold(span_of(&key))).await.ok();
        }
        Ok(())
    }

    /// Has every addition that was acknowledged before the call. `None` if nothing was ever added.
    pub async fn total(&self, key: Bytes) -> Result<Option<i128>> {
        let (mut totals, _) = self.totals(span_of(&key), 1).await?;
        Ok(totals.pop().map(|(_, total)| total))
    }

    /// The total in decimal digits.
    pub async fn get(&self, key: Bytes) -> Result<Option<Bytes>> {
        Ok(self.total(key).await?.map(decimal))
    }

    /// The first totals of a span, in decimal digits.
    pub async fn scan(&self, span: Span, limit: usize) -> Result<Page> {
        let (totals, rest) = self.totals(span, limit).await?;
        let rows = totals.into_iter().map(|(key, total)| (key, decimal(total)));
        let rows = rows.collect();
        Ok(Page { rows, rest })
    }

    /// Folds all that can be folded in a span.
    pub async fn fold(&self, span: Span) -> Result<()> {
        let mut rest = Some(span);
        while let Some(span) = rest {
            let range = RecordRange::of(span);
            let (read, cipher) = self.read(&self.operation(), &range, STRAGGLER_WAIT).await?;
            self.send_folds(&read, &cipher, 1).await?;
            rest = read.rest;
        }
        Ok(())
    }

    fn operation(&self) -> Operation {
        self.link.operation(self.keyspace)
    }

    /// Whether this client, which has just opened a subtotal, should fold the counter.
    fn draws_a_fold(&self) -> bool {
        let (catalog, credential) = (self.link.catalog(), self.link.credential());
        catalog.keyspace(self.keyspace).is_ok_and(|entry| {
            !nodes_fold(entry)
                && credential.principal.may(Right::Read, &entry.name)
                && (self.link).random(|random| random.random_ratio(1, SUBTOTALS_PER_FOLD))
        })
    }

    async fn totals(&self, span: Span, limit: usize) -> Result<(Vec<(Bytes, i128)>, Option<Span>)> {
        if limit == 0 || span.is_empty() {
            return Ok((Vec::new(), (!span.is_empty()).then_some(span)));
        }
        let range = RecordRange {
            limit,
            ..RecordRange::of(span)
        };
        let (mut read, cipher) = self.read(&self.operation(), &range, Duration::ZERO).await?;
        if read.counters.len() > limit {
            read.counters.truncate(limit);
            read.rest = Some(range.span.after(read.counters[limit - 1].0.clone()));
        }
        let mut totals = Vec::with_capacity(read.counters.len());
        for (key, counter) in &read.counters {
            totals.push((key.clone(), counter.total(key, &cipher)?));
        }
        if !nodes_fold(&read.entry) {
            self.send_folds(&read, &cipher, SUBTOTALS_WORTH_FOLDING)
                .await?;
        }
        Ok((totals, read.rest))
    }

    /// A fold that does not arrive is no error: a later reader makes it again.
    async fn send_folds(
        &self,
        read: &QuorumRead,
        cipher: &Cipher,
        min_subtotals: usize,
    ) -> Result<()> {
        let author = Author {
            entry: &read.entry,
            cipher,
            credential: &self.link.credential(),
        };
        let folds = folds(read, &author, min_subtotals)?;
        if !folds.is_empty() {
            // A new operation, since adding up very many subtotals may have used up the read's time.
            let operation = self.operation();
            send_replacements(&operation, folds, Some(STRAGGLER_WAIT))
                .await
                .ok();
        }
        Ok(())
    }

    /// Counters, with a cipher that has the keys of all their records.
    async fn read(
        &self,
        operation: &Operation,
        range: &RecordRange,
        straggler_wait: Duration,
    ) -> Result<(QuorumRead, Cipher)> {
        loop {
            let entry = operation.entry()?;
            let cipher = self.keyring.cipher(operation, &entry).await?;
            if let Some(read) = read_quorum(operation, range, straggler_wait).await? {
                let has_all_keys = (read.counters.iter())
                    .flat_map(|(_, counter)| counter.records())
                    .all(|record| cipher.has_key(record.key_epoch));
                if has_all_keys {
                    return Ok((read, cipher));
                }
                // A re-key has begun that this client has not heard of.
                let has_changed = |new: &Catalog| {
                    let new = new.keyspaces.get(&entry.id);
                    new.is_none_or(|new| new.changed > entry.changed)
                };
                operation.refresh_until(has_changed).await;
            }
            operation.retry().await?;
        }
    }
}

impl Reencrypt for Handle {
    type Cursor = RecordPosition;

    async fn reencrypt(&self, span: Span) -> Result<Pass> {
        let (operation, range) = (self.operation(), RecordRange::of(span));
        loop {
            let (read, cipher) = self.read(&operation, &range, STRAGGLER_WAIT).await?;
            let author = Author {
                entry: &read.entry,
                cipher: &cipher,
                credential: &self.link.credential(),
            };
            let runs = reencryptions(&read, &author)?;
            let rewritten = runs.chunk_by(|one, other| one.0 == other.0).count() as u64;
            if send_replacements(&self.operation(), runs, None).await? {
                return Ok(Pass {
                    seen: read.counters.len() as u64,
                    rewritten,
                    rest: read.rest,
                });
            }
            operation.retry().await?;
        }
    }

    async fn fence(&self, operation: &Operation, walk: Walk) -> Result<()> {
        let keyspace = self.keyspace;
        while !walk.is_overtaken(&*operation.entry()?) {
            if operation.call(walk.node, Fence { keyspace }).await.is_ok() {
                break;
            }
            operation.retry().await?;
        }
        Ok(())
    }

    async fn oldest_in_page(
        &self,
        operation: &Operation,
        walk: Walk,
        after: Option<&RecordPosition>,
    ) -> Result<OldestInPage<RecordPosition>> {
        let request = Summarize {
            keyspace: self.keyspace,
            range: RecordRange::all_after(after.cloned()),
        };
        let summary = operation.call_until_answered(walk.node, request).await?;
        Ok(OldestInPage {
            key_epoch: summary.oldest_key,
            last: summary.last,
        })
    }
}

fn decimal(total: i128) -> Bytes {
    total.to_string().into()
}
