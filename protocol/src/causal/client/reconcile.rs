//! Reconciles the nodes' listings of a span with a context. Nothing here sends a message.
//!
//! A version may be returned if it is no older than the context's entry for its key, and no older
//! than what `b + 1` nodes list that claim to hold the context's frontiers: one of them is honest.
//! It must also be on a write quorum: either that many nodes list it, or the reader writes it back.

use std::collections::{BTreeMap, BTreeSet};

use bytes::Bytes;

use crate::catalog::KeyspaceEntry;
use crate::causal::batch::{MAX_FRONTIERS, VerifiedBatch, Write};
use crate::causal::context::{Context, tracks_causes};
use crate::causal::message::Listing;
use crate::causal::quorums::Quorum;
use crate::causal::stamp::{Stamp, Version};
use crate::ids::{Digest, KeyEpoch, NodeId};
use crate::runtime::Span;

/// A version that is genuine, and on a write quorum.
#[derive(Clone, Debug)]
pub(super) struct ProvenVersion {
    pub(super) stamp: Stamp,
    pub(super) key_epoch: KeyEpoch,
    /// Still encrypted, and `None` for a tombstone.
    pub(super) value: Option<Bytes>,
    batch: Digest,
}

/// The versions that are fit to be returned, and their batches' causes.
#[derive(Default)]
pub(super) struct Evidence {
    rows: BTreeMap<Bytes, ProvenVersion>,
    causes: BTreeMap<Digest, Context>,
}

impl Evidence {
    /// Takes from a batch that is on a write quorum the versions that are `wanted`, or later ones,
    /// and strikes their keys off.
    pub(super) fn add(&mut self, batch: &VerifiedBatch, wanted: &mut BTreeMap<Bytes, Stamp>) {
        let header = batch.header();
        self.causes.insert(batch.id(), header.causes.clone());
        for (_, write, stamp) in batch.versions() {
            if wanted.get(&write.key).is_some_and(|floor| stamp >= *floor) {
                wanted.remove(&write.key);
                let row = ProvenVersion {
                    stamp,
                    key_epoch: header.key_epoch,
                    value: write.value.clone(),
                    batch: batch.id(),
                };
                self.rows.insert(write.key.clone(), row);
            }
        }
    }
}

/// A version that one of the nodes listed, and that has to be fetched from it.
pub(super) struct Wanted {
    pub(super) key: Bytes,
    pub(super) stamp: Stamp,
    pub(super) from: NodeId,
}

/// The first keys of a span, tombstones included.
#[derive(Default)]
pub(super) struct ReadResult {
    pub(super) rows: Vec<(Bytes, ProvenVersion)>,
    pub(super) rest: Option<Span>,
    /// The keys for which a node listed a twin of the row.
    pub(super) twinned: BTreeSet<Bytes>,
}

/// What each node has listed of one span.
pub(super) struct Listings<'a> {
    entry: &'a KeyspaceEntry,
    span: &'a Span,
    by_node: BTreeMap<NodeId, Listing>,
}

impl<'a> Listings<'a> {
    pub(super) fn new(entry: &'a KeyspaceEntry, span: &'a Span) -> Self {
        let by_node = BTreeMap::new();
        Self {
            entry,
            span,
            by_node,
        }
    }

    pub(super) fn entry(&self) -> &'a KeyspaceEntry {
        self.entry
    }

    pub(super) fn has(&self, node: NodeId) -> bool {
        self.by_node.contains_key(&node)
    }

    /// Takes a node's listing. Returns false, and ignores it, if no honest node could have sent it.
    pub(super) fn insert(&mut self, node: NodeId, listing: Listing) -> bool {
        let is_plausible = self.is_plausible(&listing);
        if is_plausible {
            self.by_node.insert(node, listing);
        }
        is_plausible
    }

    pub(super) fn remove(&mut self, node: NodeId) {
        self.by_node.remove(&node);
    }

    /// A listing that ends early must list its last key. Otherwise a node could hold a scan back
    /// without naming a version that it can be asked to show.
    fn is_plausible(&self, listing: &Listing) -> bool {
        let fits = |(key, versions): (&Bytes, &Vec<Version>)| {
            self.span.contains(key) && !versions.is_empty() && self.covers(listing, key)
        };
        (listing.through.iter()).all(|key| listing.rows.contains_key(key))
            && listing.rows.iter().all(fits)
    }

    /// Picks a version of each key as far as the listings go. Those that the listings prove go
    /// into `evidence`, and those that must be fetched are returned.
    pub(super) fn choose(&self, context: &Context, evidence: &mut Evidence) -> Vec<Wanted> {
        let (holders, mut wanted) = (self.holders(context), Vec::new());
        let mut keys = self.keys(context);
        while let Some(key) = self.pop(&mut keys) {
            let Some(floor) = self.oldest_allowed(&holders, context, &key) else {
                break;
            };
            let known = evidence.rows.get(&key);
            if known.is_some_and(|row| Some(row.stamp) >= floor) {
                continue;
            }
            let fit = || self.listed(&key).filter(|(it, _)| Some(it.stamp) >= floor);
            let agreed = fit().filter(|(it, _)| self.is_agreed(&key, it)).max();
            if agreed.is_some_and(|(version, _)| self.accept(&key, version, evidence)) {
                continue;
            }
            match agreed.or_else(|| floor.and(fit().min())) {
                Some((&Version { stamp, .. }, from)) => wanted.push(Wanted { key, stamp, from }),
                None if floor.is_none() => {}
                None => break,
            }
        }
        wanted
    }

    /// Reads the keys in the span's order, adding each version and its causes to `context` before
    /// it checks the next. Stops where the evidence ends, and gives `None` if that is at once.
    pub(super) fn walk(
        &self,
        context: &mut Context,
        evidence: &Evidence,
        limit: usize,
    ) -> Option<ReadResult> {
        let (mut keys, mut holders) = (self.keys(context), self.holders(context));
        let (mut rows, mut live, mut last) = (Vec::new(), 0, None);
        let mut merged = BTreeSet::new();
        let (mut is_whole, max_frontiers) = (true, context.frontiers.len() + MAX_FRONTIERS);
        while let Some(key) = self.pop(&mut keys) {
            let (row, floor) = (
                evidence.rows.get(&key),
                self.oldest_allowed(&holders, context, &key),
            );
            // Each frontier is compared with all others, and a Byzantine writer can make up many.
            let is_full = live >= limit || context.frontiers.len() > max_frontiers;
            if is_full || floor.is_none_or(|floor| row.map(|row| row.stamp) < floor) {
                is_whole = false;
                break;
            }
            if let Some(row) = row {
                context.observe(&key, row.stamp);
                let causes = evidence.causes.get(&row.batch);
                if let Some(causes) = causes.filter(|_| merged.insert(row.batch)) {
                    context.merge(causes);
                    let (ahead, caused) = (self.span.after(key.clone()), causes.entries.keys());
                    keys.extend(caused.filter(|key| ahead.contains(key)).cloned());
                    holders = self.holders(context);
                }
                live += usize::from(row.value.is_some());
                rows.push((key.clone(), row.clone()));
            }
            last = Some(key);
        }
        let to_the_end = holders.iter().filter(|it| it.through.is_none());
        let rest = match is_whole && to_the_end.count() > self.entry.policy.faulty() {
            true => None,
            false => Some(self.span.after(last?)).filter(|rest| !rest.is_empty()),
        };
        let twinned = rows.iter().filter(|(key, row): &&(Bytes, ProvenVersion)| {
            (self.listed(key)).any(|(it, _)| it.stamp.is_twin_of(&row.stamp))
        });
        let twinned = twinned.map(|(key, _)| key.clone()).collect();
        Some(ReadResult {
            rows,
            rest,
            twinned,
        })
    }

    /// The nodes whose listings fall short of the context.
    pub(super) fn laggards(&self, context: &Context) -> Vec<NodeId> {
        let lags = |(&node, listing): (&NodeId, &Listing)| {
            let mut entries = context.entries.iter();
            let lags = !self.holds(node, listing, context)
                || entries.any(|(key, stamp)| {
                    self.covers(listing, key) && newest(listing, key) < Some(*stamp)
                });
            lags.then_some(node)
        };
        self.by_node.iter().filter_map(lags).collect()
    }

    /// Every version of a key that was listed, with the node that listed it.
    pub(super) fn listed(&self, key: &Bytes) -> impl Iterator<Item = (&Version, NodeId)> {
        self.by_node.iter().flat_map(move |(&node, listing)| {
            let versions = listing.rows.get(key).into_iter().flatten();
            versions.map(move |version| (version, node))
        })
    }

    /// Whether a write quorum lists this very version.
    pub(super) fn is_agreed(&self, key: &Bytes, version: &Version) -> bool {
        Quorum::write(self.entry).reached(|node| {
            let versions = self.by_node.get(&node).and_then(|it| it.rows.get(key));
            versions.is_some_and(|versions| versions.contains(version))
        })
    }

    /// Takes an agreed version if its value and its causes came along. No signature is checked:
    /// an honest node has done so, and the digests tie the contents to the version.
    fn accept(&self, key: &Bytes, version: &Version, evidence: &mut Evidence) -> bool {
        let (id, listings) = (version.batch, || self.by_node.values());
        let values = listings().filter_map(|listing| listing.values.get(key).cloned());
        let mut values = [None]
            .into_iter()
            .filter(|_| version.is_tombstone)
            .chain(values.map(Some));
        let Some(write) = values.find_map(|value| Write::matching(key.clone(), value, version))
        else {
            return false;
        };
        if tracks_causes(self.entry) && !evidence.causes.contains_key(&id) {
            let mut headers = listings().filter_map(|listing| listing.headers.get(&id));
            let Some(header) = headers.find(|header| header.id() == id) else {
                return false;
            };
            evidence.causes.insert(id, header.causes.clone());
        }
        let row = ProvenVersion {
            stamp: version.stamp,
            key_epoch: version.key_epoch,
            value: write.value,
            batch: id,
        };
        evidence.rows.insert(write.key, row);
        true
    }

    /// The oldest version of a key that may be returned, `Some(None)` if it may even be absent,
    /// and `None` if too few nodes have spoken for the key.
    fn oldest_allowed(
        &self,
        holders: &[&Listing],
        context: &Context,
        key: &Bytes,
    ) -> Option<Option<Stamp>> {
        let covering = holders.iter().filter(|listing| self.covers(listing, key));
        let mut listed: Vec<_> = covering.map(|listing| newest(listing, key)).collect();
        listed.sort_unstable();
        let by_frontiers = *listed.get(self.entry.policy.faulty())?;
        Some(by_frontiers.max(context.entries.get(key).copied()))
    }

    /// The listings of the nodes that claim to hold the context's frontiers. Nodes that the
    /// keyspace is only moving to are left out: they may still be empty.
    fn holders(&self, context: &Context) -> Vec<&Listing> {
        let present = self.entry.nodes.iter();
        let listings = present.filter_map(|node| self.by_node.get_key_value(node));
        let holding = listings.filter(|&(&node, listing)| self.holds(node, listing, context));
        holding.map(|(_, listing)| listing).collect()
    }

    fn holds(&self, node: NodeId, listing: &Listing, context: &Context) -> bool {
        let (faulty, mut frontiers) = (self.entry.policy.faulty(), context.frontiers.iter());
        frontiers.all(|frontier| listing.coverage.holds(node, frontier, faulty))
    }

    /// Whether the listing goes as far as `key`.
    fn covers(&self, listing: &Listing, key: &Bytes) -> bool {
        let reverse = self.span.reverse;
        (listing.through.as_ref()).is_none_or(|last| key == last || (key < last) != reverse)
    }

    /// The keys of the span that anyone knows of.
    fn keys(&self, context: &Context) -> BTreeSet<Bytes> {
        let listed = self.by_node.values().flat_map(|it| it.rows.keys());
        listed.chain(context.entries.keys()).cloned().collect()
    }

    fn pop(&self, keys: &mut BTreeSet<Bytes>) -> Option<Bytes> {
        if self.span.reverse {
            keys.pop_last()
        } else {
            keys.pop_first()
        }
    }
}

fn newest(listing: &Listing, key: &Bytes) -> Option<Stamp> {
    let versions = listing.rows.get(key)?.iter();
    versions.map(|version| version.stamp).max()
}
