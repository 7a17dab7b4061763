//! Judges what nodes listed for a span against a context. Nothing here asks anyone.
//!
//! A version may be returned if it is no older than the context's entry for its key, and no older
//! than what `b + 1` nodes list that claim to hold the context's frontiers: one of them is honest.
//! It must also be on a write quorum, which it is known to be if that many list it.

use std::collections::{BTreeMap, BTreeSet};

use bytes::Bytes;

use crate::catalog::KeyspaceEntry;
use crate::causal::batch::MAX_FRONTIERS;
use crate::causal::quorums::Quorums;
use crate::causal::{Context, Listing, Stamp, Version, Write, tracks_causes};
use crate::ids::{Digest, KeyEpoch, NodeId};
use crate::runtime::Span;

/// A version that is genuine, and on a write quorum.
#[derive(Clone, Debug)]
pub struct Row {
    pub stamp: Stamp,
    pub key_epoch: KeyEpoch,
    pub value: Option<Bytes>,
    pub batch: Digest,
}

/// The versions that are fit to be returned, and their batches' causes.
#[derive(Default)]
pub struct Evidence {
    pub rows: BTreeMap<Bytes, Row>,
    pub causes: BTreeMap<Digest, Context>,
}

/// A version that one of the nodes listed, and that has to be fetched from it.
pub struct Wanted {
    pub key: Bytes,
    pub stamp: Stamp,
    pub from: NodeId,
}

/// The first keys of a span, deleted ones included.
#[derive(Default)]
pub struct Found {
    pub rows: Vec<(Bytes, Row)>,
    pub rest: Option<Span>,
    /// The keys for which a node listed a twin of the row.
    pub twinned: BTreeSet<Bytes>,
}

pub struct Tally<'a> {
    pub entry: &'a KeyspaceEntry,
    pub span: &'a Span,
    pub listings: BTreeMap<NodeId, Listing>,
}

impl Tally<'_> {
    /// Whether a listing could be an honest node's. One that ends early must list where it ends,
    /// so that it cannot hold a scan back without naming a version that can be asked for.
    pub fn is_plausible(&self, listing: &Listing) -> bool {
        let fits = |(key, versions): (&Bytes, &Vec<Version>)| {
            self.span.contains(key) && !versions.is_empty() && self.covers(listing, key)
        };
        (listing.through.iter()).all(|key| listing.rows.contains_key(key))
            && listing.rows.iter().all(fits)
    }

    /// Picks a version of each key as far as the listings go. Those that can be taken as they
    /// are go into `evidence`, and the others are returned.
    pub fn choose(&self, context: &Context, evidence: &mut Evidence) -> Vec<Wanted> {
        let (holders, mut wanted) = (self.holders(context), Vec::new());
        let mut keys = self.keys(context);
        while let Some(key) = self.pop(&mut keys) {
            let Some(least) = self.least(&holders, context, &key) else {
                break;
            };
            let known = evidence.rows.get(&key);
            if known.is_some_and(|row| Some(row.stamp) >= least) {
                continue;
            }
            let fit = || self.listed(&key).filter(|(it, _)| Some(it.stamp) >= least);
            let agreed = fit().filter(|(it, _)| self.is_agreed(&key, it)).max();
            if agreed.is_some_and(|(version, _)| self.accept(&key, version, evidence)) {
                continue;
            }
            match agreed.or_else(|| least.and(fit().min())) {
                Some((&Version { stamp, .. }, from)) => wanted.push(Wanted { key, stamp, from }),
                None if least.is_none() => {}
                None => break,
            }
        }
        wanted
    }

    /// Reads the keys in the span's order, adding each version and its causes to `context` before
    /// it judges the next. Stops where the evidence ends, and gives `None` if that is at once.
    pub fn walk(&self, context: &mut Context, evidence: &Evidence, limit: usize) -> Option<Found> {
        let (mut keys, mut holders) = (self.keys(context), self.holders(context));
        let (mut rows, mut live, mut last) = (Vec::new(), 0, None);
        let mut merged = BTreeSet::new();
        let (mut is_whole, most_frontiers) = (true, context.frontiers.len() + MAX_FRONTIERS);
        while let Some(key) = self.pop(&mut keys) {
            let (row, least) = (evidence.rows.get(&key), self.least(&holders, context, &key));
            // Each frontier is compared with all others, and a lying writer can make up many.
            let is_full = live >= limit || context.frontiers.len() > most_frontiers;
            if is_full || least.is_none_or(|least| row.map(|row| row.stamp) < least) {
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
        let twinned = rows.iter().filter(|(key, row): &&(Bytes, Row)| {
            (self.listed(key)).any(|(it, _)| it.stamp.is_twin_of(&row.stamp))
        });
        let twinned = twinned.map(|(key, _)| key.clone()).collect();
        Some(Found {
            rows,
            rest,
            twinned,
        })
    }

    /// The nodes whose listings fall short of the context.
    pub fn laggards(&self, context: &Context) -> Vec<NodeId> {
        let lags = |(&node, listing): (&NodeId, &Listing)| {
            let mut entries = context.entries.iter();
            let lags = !self.holds(node, listing, context)
                || entries.any(|(key, stamp)| {
                    self.covers(listing, key) && newest(listing, key) < Some(*stamp)
                });
            lags.then_some(node)
        };
        self.listings.iter().filter_map(lags).collect()
    }

    /// Every version of a key that was listed, with the node that listed it.
    pub fn listed(&self, key: &Bytes) -> impl Iterator<Item = (&Version, NodeId)> {
        self.listings.iter().flat_map(move |(&node, listing)| {
            let versions = listing.rows.get(key).into_iter().flatten();
            versions.map(move |version| (version, node))
        })
    }

    pub fn is_agreed(&self, key: &Bytes, version: &Version) -> bool {
        Quorums::write(self.entry).are_met(|node| {
            let versions = self.listings.get(&node).and_then(|it| it.rows.get(key));
            versions.is_some_and(|versions| versions.contains(version))
        })
    }

    /// Takes an agreed version if its value and its causes came along. No signature is checked:
    /// an honest node has done so, and the digests tie the contents to the version.
    fn accept(&self, key: &Bytes, version: &Version, evidence: &mut Evidence) -> bool {
        let (id, listings) = (version.batch, || self.listings.values());
        let values = listings().filter_map(|listing| listing.values.get(key).cloned());
        let mut values = [None]
            .into_iter()
            .filter(|_| version.deleted)
            .chain(values.map(Some));
        let Some(write) = values.find_map(|value| Write::of(key.clone(), value, version)) else {
            return false;
        };
        if tracks_causes(self.entry) && !evidence.causes.contains_key(&id) {
            let mut headers = listings().filter_map(|listing| listing.headers.get(&id));
            let Some(header) = headers.find(|header| header.id() == id) else {
                return false;
            };
            evidence.causes.insert(id, header.causes.clone());
        }
        let row = Row {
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
    fn least(&self, holders: &[&Listing], context: &Context, key: &Bytes) -> Option<Option<Stamp>> {
        let covering = holders.iter().filter(|listing| self.covers(listing, key));
        let mut listed: Vec<_> = covering.map(|listing| newest(listing, key)).collect();
        listed.sort_unstable();
        let by_frontiers = *listed.get(self.entry.policy.faulty())?;
        Some(by_frontiers.max(context.entries.get(key).copied()))
    }

    /// Nodes that the keyspace is only moving to are left out: they may still be empty.
    fn holders(&self, context: &Context) -> Vec<&Listing> {
        let present = self.entry.nodes.iter();
        let listings = present.filter_map(|node| self.listings.get_key_value(node));
        let holding = listings.filter(|&(&node, listing)| self.holds(node, listing, context));
        holding.map(|(_, listing)| listing).collect()
    }

    fn holds(&self, node: NodeId, listing: &Listing, context: &Context) -> bool {
        let (faulty, mut frontiers) = (self.entry.policy.faulty(), context.frontiers.iter());
        frontiers.all(|frontier| listing.coverage.holds(node, frontier, faulty))
    }

    fn covers(&self, listing: &Listing, key: &Bytes) -> bool {
        let reverse = self.span.reverse;
        (listing.through.as_ref()).is_none_or(|last| key == last || (key < last) != reverse)
    }

    /// The keys of the span that anyone knows of.
    fn keys(&self, context: &Context) -> BTreeSet<Bytes> {
        let listed = self.listings.values().flat_map(|it| it.rows.keys());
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
