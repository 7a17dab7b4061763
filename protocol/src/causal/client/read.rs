//! Asks nodes for a span until their listings prove some of it.
//!
//! One node sends the values and the others only name their versions. A version that too few nodes
//! list is fetched with its signature and written back, before anything can come to depend on it.

use std::collections::{BTreeMap, BTreeSet};

use bytes::Bytes;
use futures_util::future::join_all;
use quorate_engine::{ErrorKind, Result};

use super::fold::IDLE_FOLD_AT;
use super::hedge::{HedgedFanout, not_genuine};
use super::reconcile::{Evidence, Listings, ReadResult};
use super::session::Session;
use super::transfer::{Purpose, fetch, store_on_quorum};
use crate::catalog::KeyspaceEntry;
use crate::causal::batch::VerifiedBatch;
use crate::causal::context::Context;
use crate::causal::message::Read;
use crate::causal::quorums::Quorum;
use crate::causal::stamp::Stamp;
use crate::identity::Right;
use crate::ids::NodeId;
use crate::runtime::{Link, Operation, Page, Refusal, Span};

const WRITE_BACKS_AT_ONCE: usize = 32;

/// The call that a page is read for.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum ReadKind {
    Get,
    /// Leaves out a value that an untrusted writer made undecryptable, so that it cannot hide the
    /// keys around it.
    Scan,
}

/// Reads and decrypts the first keys of a span.
pub(super) async fn read_page(
    link: &Link,
    session: &Session,
    (span, limit): (Span, usize),
    kind: ReadKind,
) -> Result<Page> {
    let operation = session.begin(link, Right::Read).await?;
    loop {
        let entry = operation.entry()?;
        let cipher = session.keyring.cipher(&operation, &entry).await?;
        let may_skip = kind == ReadKind::Scan && entry.policy.untrusted_writers();
        if let Some(result) = try_read(session, &operation, &entry, &span, limit).await {
            let rows = result.rows.into_iter().filter_map(|(key, row)| {
                match cipher.open(&key, row.key_epoch, row.value?) {
                    Err(error) if may_skip && error.kind() == ErrorKind::Damaged => {
                        tracing::warn!("left out of a scan: {error}");
                        None
                    }
                    opened => Some(opened.map(|value| (key, value))),
                }
            });
            let rest = result.rest;
            match rows.collect::<Result<_>>() {
                Ok(rows) => return Ok(Page { rows, rest }),
                Err(error) if error.kind() == ErrorKind::Unavailable => {}
                Err(error) => return Err(error),
            }
        }
        operation.retry().await?;
    }
}

/// One attempt at the first keys of a span. What it finds is in the context when it returns.
pub(super) async fn try_read(
    session: &Session,
    operation: &Operation,
    entry: &KeyspaceEntry,
    span: &Span,
    limit: usize,
) -> Option<ReadResult> {
    if span.is_empty() {
        return Some(ReadResult::default());
    }
    session.folds.limit_frontiers(operation).await;
    let limit = limit.max(1);
    let mut attempt = ReadAttempt {
        session,
        operation,
        context: session.context.within(span),
        listings: Listings::new(entry, span),
        evidence: Evidence::default(),
    };
    let request = |contents| Read {
        span: span.clone(),
        limit,
        contents,
    };
    let quorum = Quorum::read(entry);
    let fanout = HedgedFanout::new(operation, entry, quorum, request(false));
    let mut fanout = fanout.asking_first(request(true));
    let mut has_new_listing = false;
    loop {
        let reply = fanout.next().await;
        let is_last = reply.is_none();
        match reply {
            Some((node, listing)) => match attempt.listings.insert(node, listing) {
                true => has_new_listing = true,
                false => fanout.reject(node, not_genuine("a listing")),
            },
            None if !has_new_listing => return None,
            None => {}
        }
        if !has_new_listing || !(is_last || quorum.reached(|node| attempt.listings.has(node))) {
            continue;
        }
        while let Err((node, why)) = attempt.gather_evidence().await {
            attempt.listings.remove(node);
            fanout.reject(node, why);
        }
        if let Some(result) = attempt.conclude(limit) {
            let equivocations = &session.equivocations;
            (equivocations.investigate(operation, &attempt.listings, &result)).await;
            return Some(result);
        }
        has_new_listing = false;
        fanout.ask_another();
    }
}

struct ReadAttempt<'a> {
    session: &'a Session,
    operation: &'a Operation,
    /// The session's context for the span, as it was when the attempt began.
    context: Context,
    listings: Listings<'a>,
    evidence: Evidence,
}

impl ReadAttempt<'_> {
    /// Adds to the session's context what the evidence allows it to read. If that is nothing, it
    /// blames the nodes that lag.
    fn conclude(&self, limit: usize) -> Option<ReadResult> {
        let mut seen = self.context.clone();
        let Some(result) = self.listings.walk(&mut seen, &self.evidence, limit) else {
            for node in self.listings.laggards(&self.context) {
                let why = "has only older data than the session has seen";
                self.operation.blame(node, Refusal::NotReady(why.into()));
            }
            return None;
        };
        debug_assert!(
            (result.rows.iter())
                .all(|(key, row)| self.context.entries.get(key) <= Some(&row.stamp)),
            "a session reads nothing older than it has seen"
        );
        self.session.context.note_read(&seen);
        (self.session.folds).start_if_due(self.operation.link(), IDLE_FOLD_AT);
        Some(result)
    }

    /// Completes the evidence for the versions that the listings call for. Fails with a node that
    /// listed one which it cannot show, or which other nodes do not take.
    async fn gather_evidence(&mut self) -> Result<(), (NodeId, Refusal)> {
        let mut by_node = BTreeMap::<NodeId, BTreeMap<Bytes, Stamp>>::new();
        for it in self.listings.choose(&self.context, &mut self.evidence) {
            by_node.entry(it.from).or_default().insert(it.key, it.stamp);
        }
        for (node, wanted) in by_node {
            let fetching = Box::pin(self.fetch_and_write_back(node, wanted));
            fetching.await.map_err(|why| (node, why))?;
        }
        Ok(())
    }

    async fn fetch_and_write_back(
        &mut self,
        node: NodeId,
        mut wanted: BTreeMap<Bytes, Stamp>,
    ) -> Result<(), Refusal> {
        // However little the node sends at a time, half of the time is kept for other nodes.
        let (read, reserve) = (self.operation, self.operation.time_left() / 2);
        // These steps get operations of their own, so that a refusal of another's write does not
        // count as a refusal of this read.
        let side_link = || (read.link()).with_timeout(read.time_left().saturating_sub(reserve));
        while !wanted.is_empty() {
            if read.time_left() <= reserve {
                return Err(Refusal::Lost);
            }
            let asked = wanted.iter().map(|(key, stamp)| (key.clone(), *stamp));
            let batches = fetch(&side_link(), self.listings.entry(), node, asked.collect()).await?;
            let count = wanted.len();
            for batches in batches.chunks(WRITE_BACKS_AT_ONCE) {
                let link = side_link();
                let write_backs = batches.iter().map(|batch| self.write_back(&link, batch));
                if join_all(write_backs).await.contains(&false) {
                    let why = "has a version that too few other nodes would take";
                    return Err(Refusal::NotReady(why.into()));
                }
                for batch in batches {
                    self.evidence.add(batch, &mut wanted);
                }
            }
            if wanted.len() == count {
                return Err(not_genuine("a version"));
            }
        }
        Ok(())
    }

    /// Makes sure that a write quorum has the batch. Returns whether it does.
    async fn write_back(&self, link: &Link, batch: &VerifiedBatch) -> bool {
        let is_agreed = batch.versions().all(|(_, write, stamp)| {
            (self.listings).is_agreed(&write.key, &batch.version(write, stamp))
        });
        let operation = link.operation(self.session.keyspace);
        let Ok(entry) = operation.entry() else {
            return false;
        };
        let (clock, batch) = (&self.session.clock, (batch, Purpose::WriteBack));
        is_agreed || store_on_quorum(&operation, &entry, clock, batch, &mut BTreeSet::new()).await
    }
}
