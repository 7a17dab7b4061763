//! A client's half: the calls on one counter keyspace.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use parking_lot::Mutex;
use quorate_engine::Result;
use rand::RngExt;
use serde::de::DeserializeOwned;

use super::add::Lanes;
use super::fold::{folds, offer, reencrypted};
use super::read::{Gathered, gather};
use super::record::{Author, nodes_fold};
use super::request::{Position, Request, Rows, Summary, only};
use super::tally::Tally;
use crate::catalog::Catalog;
use crate::identity::Right;
use crate::ids::{KeyspaceId, NodeId};
use crate::runtime::{Link, Operation, Page, Service, Span};
use crate::secrecy::{Cipher, Keyring, OldestInPage, Pass, Reencrypt, Walk};

/// A reader folds a counter that has this many closed lanes.
const LANES_WORTH_FOLDING: usize = 8;
/// Where only readers can fold, one new lane in so many makes its client read, if it may.
const LANES_PER_FOLD: u32 = 64;
/// How long a call waits for nodes that it does not need, for the sake of folding.
const LINGER: Duration = Duration::from_millis(50);

/// Clones share their lanes.
#[derive(Clone)]
pub struct Handle {
    pub(super) link: Link,
    pub(super) keyspace: KeyspaceId,
    pub(super) keyring: Keyring,
    pub(super) lanes: Arc<Mutex<Lanes>>,
}

impl Handle {
    pub fn new(link: Link, keyspace: KeyspaceId, keyring: Keyring) -> Self {
        let lanes = Arc::default();
        Self {
            link,
            keyspace,
            keyring,
            lanes,
        }
    }

    #[must_use]
    pub fn with_timeout(&self, timeout: Duration) -> Self {
        let link = self.link.with_timeout(timeout);
        Self {
            link,
            ..self.clone()
        }
    }

    pub async fn add(&self, key: Bytes, amount: i64) -> Result<()> {
        let opened_lane = self.add_once(&key, amount).await?;
        if opened_lane
            && let Ok(entry) = self.link.catalog().keyspace(self.keyspace)
            && !nodes_fold(entry)
            && self
                .link
                .credential()
                .principal
                .may(Right::Read, &entry.name)
            && self
                .link
                .random(|random| random.random_ratio(1, LANES_PER_FOLD))
        {
            let brief = self.with_timeout((LINGER * 4).min(self.link.timeout() / 8));
            Box::pin(brief.fold(only(&key))).await.ok();
        }
        Ok(())
    }

    /// `None` if nothing was ever added.
    pub async fn total(&self, key: Bytes) -> Result<Option<i128>> {
        let (mut totals, _) = self.totals(only(&key), 1).await?;
        Ok(totals.pop().map(|(_, total)| total))
    }

    /// The total in decimal digits.
    pub async fn get(&self, key: Bytes) -> Result<Option<Bytes>> {
        Ok(self.total(key).await?.map(decimal))
    }

    /// Totals in decimal digits.
    pub async fn scan(&self, span: Span, limit: usize) -> Result<Page> {
        let (totals, rest) = self.totals(span, limit).await?;
        let rows = totals
            .into_iter()
            .map(|(key, total)| (key, decimal(total)))
            .collect();
        Ok(Page { rows, rest })
    }

    async fn totals(&self, span: Span, limit: usize) -> Result<(Vec<(Bytes, i128)>, Option<Span>)> {
        if limit == 0 || span.is_empty() {
            return Ok((Vec::new(), (!span.is_empty()).then_some(span)));
        }
        let operation = self.link.operation(self.keyspace);
        let rows = Rows {
            limit,
            ..Rows::of(span)
        };
        let (mut gathered, cipher) = self.gather(&operation, &rows, Duration::ZERO).await?;
        if gathered.counters.len() > limit {
            gathered.counters.truncate(limit);
            gathered.rest = Some(rows.span.after(gathered.counters[limit - 1].0.clone()));
        }
        let mut totals = Vec::with_capacity(gathered.counters.len());
        for (key, tally) in &gathered.counters {
            totals.push((key.clone(), tally.sum_below(None, key, &cipher)?));
        }
        if !nodes_fold(&gathered.entry) {
            self.offer_folds(&gathered, &cipher, LANES_WORTH_FOLDING)
                .await?;
        }
        Ok((totals, gathered.rest))
    }

    /// Folds all that can be folded in a span.
    pub async fn fold(&self, span: Span) -> Result<()> {
        let mut rest = Some(span);
        while let Some(span) = rest {
            let operation = self.link.operation(self.keyspace);
            let (gathered, cipher) = self.gather(&operation, &Rows::of(span), LINGER).await?;
            self.offer_folds(&gathered, &cipher, 1).await?;
            rest = gathered.rest;
        }
        Ok(())
    }

    async fn offer_folds(
        &self,
        gathered: &Gathered,
        cipher: &Cipher,
        least_lanes: usize,
    ) -> Result<()> {
        let (entry, credential) = (&gathered.entry, &self.link.credential());
        let folds = folds(
            gathered,
            &Author {
                entry,
                cipher,
                credential,
            },
            least_lanes,
        )?;
        if !folds.is_empty() {
            // Adding up very many lanes may have used up the read's own time.
            offer(&self.link.operation(self.keyspace), folds, Some(LINGER))
                .await
                .ok();
        }
        Ok(())
    }

    /// Counters, with a cipher that has the keys of all their records.
    async fn gather(
        &self,
        operation: &Operation,
        rows: &Rows,
        linger: Duration,
    ) -> Result<(Gathered, Cipher)> {
        loop {
            let entry = operation.entry()?;
            let cipher = self.keyring.cipher(operation, &entry).await?;
            if let Some(gathered) = gather(operation, rows, linger).await? {
                let tallies = gathered.counters.iter().map(|(_, tally)| tally);
                if tallies
                    .flat_map(Tally::records)
                    .all(|record| cipher.has_key(record.epoch))
                {
                    return Ok((gathered, cipher));
                }
                let has_changed = |new: &Catalog| {
                    new.keyspace(entry.id)
                        .map_or(true, |new| new.changed > entry.changed)
                };
                operation.refresh_until(has_changed).await;
            }
            operation.retry().await?;
        }
    }

    /// One request to one node, tried until it is answered.
    pub(super) async fn ask<R: DeserializeOwned>(
        &self,
        node: NodeId,
        request: &Request,
    ) -> Result<R> {
        let operation = self.link.operation(self.keyspace);
        loop {
            let mut round = operation.round(Service::Counter);
            round.ask(node, request);
            if let Some((_, reply)) = round.next().await {
                return Ok(reply);
            }
            operation.retry().await?;
        }
    }
}

impl Reencrypt for Handle {
    type Cursor = Position;

    async fn reencrypt(&self, span: Span) -> Result<Pass> {
        let (operation, rows) = (self.link.operation(self.keyspace), Rows::of(span));
        loop {
            let (gathered, cipher) = self.gather(&operation, &rows, LINGER).await?;
            let (entry, credential) = (&gathered.entry, &self.link.credential());
            let renewed = reencrypted(
                &gathered,
                &Author {
                    entry,
                    cipher: &cipher,
                    credential,
                },
            )?;
            let rewritten = renewed.chunk_by(|one, other| one.0 == other.0).count() as u64;
            if offer(&self.link.operation(self.keyspace), renewed, None).await? {
                let (seen, rest) = (gathered.counters.len() as u64, gathered.rest);
                return Ok(Pass {
                    seen,
                    rewritten,
                    rest,
                });
            }
            operation.retry().await?;
        }
    }

    async fn fence(&self, walk: Walk) -> Result<()> {
        let keyspace = self.keyspace;
        self.ask(walk.node, &Request::Fence { keyspace }).await
    }

    async fn oldest_in_page(
        &self,
        walk: Walk,
        after: Option<&Position>,
    ) -> Result<OldestInPage<Position>> {
        let (keyspace, after) = (self.keyspace, after.cloned());
        let rows = Rows {
            after,
            ..Rows::of(Span::ALL)
        };
        let summary: Summary = self
            .ask(walk.node, &Request::Summarize { keyspace, rows })
            .await?;
        Ok(OldestInPage {
            key_epoch: summary.oldest_key,
            last: summary.last,
        })
    }
}

fn decimal(total: i128) -> Bytes {
    total.to_string().into()
}
