//! Asks nodes for a span until their listings prove some of it.
//!
//! One node sends the values and the others only name their versions. A version that too few nodes
//! list is fetched with its signature and written back, before anything can come to depend on it.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use bytes::Bytes;
use futures_util::future::join_all;

use super::Handle;
use super::canvass::{Canvass, lied};
use super::fold::IDLE_FOLD_AT;
use super::tally::{Evidence, Found, Row, Tally};
use crate::catalog::KeyspaceEntry;
use crate::causal::quorums::Quorums;
use crate::causal::{Batch, Body, Context, Equivocation, Listing, Request, Stamp};
use crate::causal::{Verified, Version};
use crate::ids::NodeId;
use crate::runtime::{Operation, Refusal, Service, Span};

const WRITE_BACKS_AT_ONCE: usize = 32;
const MAX_EQUIVOCATIONS: usize = 64;
const LONGEST_INQUEST: Duration = Duration::from_secs(1);

impl Handle {
    /// One attempt at the first keys of a span. What it finds is in the context when it returns.
    pub(super) async fn read(
        &self,
        operation: &Operation,
        entry: &KeyspaceEntry,
        span: &Span,
        limit: usize,
    ) -> Option<Found> {
        if span.is_empty() {
            return Some(Found::default());
        }
        self.fold_frontiers(operation).await;
        let (context, limit) = (self.context_within(span), limit.max(1));
        let body = |contents| Body::Read {
            span: span.clone(),
            limit,
            contents,
        };
        let quorums = Quorums::read(entry);
        let canvass = Canvass::<Listing>::new(operation, entry, quorums.clone(), body(false));
        let mut canvass = canvass.asking_first(body(true));
        let listings = BTreeMap::new();
        let mut tally = Tally {
            entry,
            span,
            listings,
        };
        let (mut evidence, mut is_judged) = (Evidence::default(), true);
        loop {
            let reply = canvass.next().await;
            let is_last = reply.is_none();
            match reply {
                Some((node, listing)) if tally.is_plausible(&listing) => {
                    tally.listings.insert(node, listing);
                    is_judged = false;
                }
                Some((node, _)) => canvass.reject(node, lied("a listing")),
                None if is_judged => return None,
                None => {}
            }
            if is_judged || !(is_last || quorums.are_met(|it| tally.listings.contains_key(&it))) {
                continue;
            }
            while let Err((node, why)) =
                self.prove(operation, &tally, &context, &mut evidence).await
            {
                tally.listings.remove(&node);
                canvass.reject(node, why);
            }
            let mut seen = context.clone();
            if let Some(found) = tally.walk(&mut seen, &evidence, limit) {
                self.note_read(&seen);
                self.look_for_twins(operation, &tally, &found).await;
                return Some(found);
            }
            for node in tally.laggards(&context) {
                let why = "has only older data than the session has seen";
                operation.blame(node, Refusal::NotReady(why.into()));
            }
            is_judged = true;
            canvass.ask_another();
        }
    }

    /// The part of the context that bears on a span.
    fn context_within(&self, span: &Span) -> Context {
        let context = &self.session.state.lock().context;
        let entries = context.entries.range::<[u8], _>(span.bounds());
        Context {
            time: context.time,
            frontiers: context.frontiers.clone(),
            entries: entries.map(|(key, stamp)| (key.clone(), *stamp)).collect(),
        }
    }

    fn note_read(&self, seen: &Context) {
        {
            let state = &mut *self.session.state.lock();
            state.stored.changes += u64::from(state.context.merge(seen));
        }
        self.fold_soon(IDLE_FOLD_AT);
    }

    /// Completes the evidence for the versions that the listings call for. Fails with a node that
    /// listed one which it cannot show, or which other nodes do not take.
    async fn prove(
        &self,
        operation: &Operation,
        tally: &Tally<'_>,
        context: &Context,
        evidence: &mut Evidence,
    ) -> Result<(), (NodeId, Refusal)> {
        let mut by_node = BTreeMap::<NodeId, BTreeMap<Bytes, Stamp>>::new();
        for it in tally.choose(context, evidence) {
            by_node.entry(it.from).or_default().insert(it.key, it.stamp);
        }
        for (node, wanted) in by_node {
            let fetching =
                Box::pin(self.fetch_and_spread(operation, tally, node, wanted, evidence));
            fetching.await.map_err(|why| (node, why))?;
        }
        Ok(())
    }

    async fn fetch_and_spread(
        &self,
        operation: &Operation,
        tally: &Tally<'_>,
        node: NodeId,
        mut wanted: BTreeMap<Bytes, Stamp>,
        evidence: &mut Evidence,
    ) -> Result<(), Refusal> {
        // Refusals of another's write must not count as refusals of this read.
        // However little the node sends at a time, half of the time is kept for other nodes.
        let spare = operation.time_left() / 2;
        let aside = || self.with_timeout(operation.time_left().saturating_sub(spare));
        while !wanted.is_empty() {
            if operation.time_left() <= spare {
                return Err(Refusal::Lost);
            }
            let asked = wanted.iter().map(|(key, stamp)| (key.clone(), *stamp));
            let batches = aside().fetch(tally.entry, node, asked.collect()).await?;
            let count = wanted.len();
            for batches in batches.chunks(WRITE_BACKS_AT_ONCE) {
                let aside = aside();
                let spreading = batches.iter().map(|batch| aside.spread(tally, batch));
                if join_all(spreading).await.contains(&false) {
                    let why = "has a version that too few other nodes would take";
                    return Err(Refusal::NotReady(why.into()));
                }
                for batch in batches {
                    add_evidence(batch, &mut wanted, evidence);
                }
            }
            if wanted.len() == count {
                return Err(lied("a version"));
            }
        }
        Ok(())
    }

    async fn fetch(
        &self,
        entry: &KeyspaceEntry,
        node: NodeId,
        wanted: Vec<(Bytes, Stamp)>,
    ) -> Result<Vec<Verified>, Refusal> {
        let (operation, most) = (self.operation(), wanted.len());
        let mut round = operation.round::<Vec<Batch>>(Service::Causal);
        let (keyspace, body) = (entry.id, Body::Fetch(wanted));
        round.ask(node, &Request { keyspace, body });
        round.wait_at_least(operation.time_left() / 2);
        let batches = round.next_answer().await.ok_or(Refusal::Lost)?.1?;
        let root = &self.link.credential().root;
        let verify = |batch: Batch| batch.verify(root, entry).map_err(|_| lied("a write"));
        batches.into_iter().take(most).map(verify).collect()
    }

    /// Makes sure that a write quorum has taken the batch.
    async fn spread(&self, tally: &Tally<'_>, batch: &Verified) -> bool {
        let is_agreed = batch.versions().all(|(_, write, stamp)| {
            let version = Version {
                stamp,
                batch: batch.id(),
                key_epoch: batch.header().key_epoch,
                deleted: write.value.is_none(),
            };
            tally.is_agreed(&write.key, &version)
        });
        let operation = self.operation();
        let Ok(entry) = operation.entry() else {
            return false;
        };
        is_agreed || (self.store(&operation, &entry, batch, true, &mut BTreeSet::new())).await
    }

    /// Fetches the proof if a node lists a twin of a version that was read.
    async fn look_for_twins(&self, operation: &Operation, tally: &Tally<'_>, found: &Found) {
        let mut asked = BTreeSet::new();
        for (key, row) in found.rows.iter().filter(|it| found.twinned.contains(&it.0)) {
            let twins = tally.listed(key);
            let twins = twins.filter(|(version, _)| version.stamp.is_twin_of(&row.stamp));
            let twins: Vec<_> = twins.map(|(version, node)| (version.stamp, node)).collect();
            for twin in twins {
                if !self.knows_liar_on(key) && asked.insert((row.stamp.writer, twin.1)) {
                    let aside = self.within(operation, LONGEST_INQUEST);
                    if Box::pin(aside.convict(tally, key, row.stamp, twin))
                        .await
                        .is_none()
                    {
                        // It may have made the twin up, and must not slow every row down.
                        return;
                    }
                }
            }
        }
    }

    fn knows_liar_on(&self, key: &[u8]) -> bool {
        let known = &self.session.state.lock().equivocations;
        known.len() >= MAX_EQUIVOCATIONS || known.values().any(|proof| proof.key() == key)
    }

    async fn convict(
        &self,
        tally: &Tally<'_>,
        key: &Bytes,
        stamp: Stamp,
        (twin, twins_node): (Stamp, NodeId),
    ) -> Option<()> {
        let fetch = async |node, stamp| {
            let batches = self.fetch(tally.entry, node, vec![(key.clone(), stamp)]);
            batches.await.ok()?.pop()
        };
        let other = fetch(twins_node, twin).await?;
        let holders = tally.listed(key).filter(|(it, _)| it.stamp == stamp);
        for node in holders.map(|(_, node)| node).collect::<Vec<_>>() {
            let one = fetch(node, stamp).await;
            if let Some(proof) = one.and_then(|one| Equivocation::between(&one, &other)) {
                tracing::warn!("{proof}");
                let known = &mut self.session.state.lock().equivocations;
                known.insert((proof.writer().to_owned(), key.clone()), proof);
                return Some(());
            }
        }
        None
    }
}

/// Takes from a batch that is on a write quorum the versions that were wanted, or later ones.
fn add_evidence(batch: &Verified, wanted: &mut BTreeMap<Bytes, Stamp>, evidence: &mut Evidence) {
    let header = batch.header();
    evidence.causes.insert(batch.id(), header.causes.clone());
    for (_, write, stamp) in batch.versions() {
        if wanted.get(&write.key).is_some_and(|least| stamp >= *least) {
            wanted.remove(&write.key);
            let row = Row {
                stamp,
                key_epoch: header.key_epoch,
                value: write.value.clone(),
                batch: batch.id(),
            };
            evidence.rows.insert(write.key.clone(), row);
        }
    }
}
