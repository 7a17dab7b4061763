//! A node's background work: it pulls what its peers have and it lacks, folds, and ends moves.
//!
//! Pages are compared by their hashes, and not at all while neither side has changed.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Bound;
use std::time::Duration;

use quorate_engine::{Error, ErrorKind, Result};
use rand::RngExt;

use super::Handle;
use super::quorums::{members, reached};
use super::record::nodes_fold;
use super::request::{Page, Position, Probed, Request, Rows, Summary};
use crate::catalog::{Catalog, KeyspaceEntry, Standing};
use crate::ids::{Epoch, KeyspaceId, NodeId};
use crate::policy::CheckedPolicy;
use crate::runtime::{Link, Service, Span};
use crate::secrecy::{Keyring, report_caught_up};

const POLL: Duration = Duration::from_millis(250);
const LEAST_PAUSE: Duration = Duration::from_secs(1);
/// The pause after comparing a keyspace is at least this many times as long as that took.
const REST_PER_WORK: u32 = 4;
const TIMEOUT: Duration = Duration::from_secs(2);
/// The most pages that are taken from a peer in one go, since a liar's never end.
const PAGES_PER_TURN: usize = 64;

/// What is remembered of one keyspace, until it changes.
#[derive(Default)]
struct Progress {
    changed: Epoch,
    due: Duration,
    /// Each peer's revision when the last complete pull from it began.
    pulled: BTreeMap<NodeId, u64>,
    /// Pulls that are under way: the revision that each began at, and how far it is.
    pulling: BTreeMap<NodeId, (u64, Option<Position>)>,
    /// This node's revision when it last had nothing to fold.
    folded: Option<u64>,
}

pub async fn run_background(link: Link) {
    let Some(home) = link.local_node() else {
        return;
    };
    let mut all: BTreeMap<KeyspaceId, Progress> = BTreeMap::new();
    loop {
        link.sleep(POLL).await;
        let catalog = link.catalog();
        all.retain(|keyspace, _| catalog.keyspaces.contains_key(keyspace));
        for entry in catalog.keyspaces.values() {
            if !entry.policy.counter() || !entry.involves(home) {
                continue;
            }
            let progress = all.entry(entry.id).or_default();
            if progress.changed != entry.changed {
                *progress = Progress {
                    changed: entry.changed,
                    ..Progress::default()
                };
            }
            let started = link.clock().uptime;
            if progress.due > started {
                continue;
            }
            let handle = Handle::new(link.with_timeout(TIMEOUT), entry.id, Keyring::new());
            if let Err(error) = (Turn {
                handle,
                entry,
                home,
            })
            .take(progress)
            .await
            {
                tracing::debug!("could not tend the counters of {}: {error}", entry.name);
            }
            let ended = link.clock().uptime;
            let pause = LEAST_PAUSE.mul_f64(link.random(|random| random.random_range(1.0..2.0)));
            progress.due = match entry.awaits(home) {
                true => ended,
                false => ended + pause.max((ended - started) * REST_PER_WORK),
            };
        }
    }
}

/// Whether a node can never answer again: it has left, or its successor has its address.
fn is_lost(catalog: &Catalog, node: NodeId) -> bool {
    catalog.members.get(&node).is_none_or(|member| {
        let mut others = catalog.members.iter().filter(|(other, _)| **other != node);
        member.standing == Standing::Leaving
            && others.any(|(_, other)| other.address == member.address)
    })
}

struct Turn<'a> {
    handle: Handle,
    entry: &'a KeyspaceEntry,
    home: NodeId,
}

impl Turn<'_> {
    async fn take(&self, progress: &mut Progress) -> Result<()> {
        let revisions = self.revisions().await;
        for (&peer, &revision) in revisions.iter().filter(|(peer, _)| **peer != self.home) {
            if progress.pulled.get(&peer) == Some(&revision) {
                continue;
            }
            let (began, after) = progress.pulling.entry(peer).or_insert((revision, None));
            if let Ok(true) = self.pull(peer, after).await {
                progress.pulled.insert(peer, *began);
                progress.pulling.remove(&peer);
            }
        }
        if let Some(to) = self
            .entry
            .moving_to
            .as_ref()
            .filter(|_| self.entry.awaits(self.home))
            && self.has_caught_up(progress.pulled.keys().copied().collect())
        {
            report_caught_up(&self.handle.link, self.entry.id, to.since).await?;
        }
        let own = revisions.get(&self.home).copied();
        if nodes_fold(self.entry)
            && progress.folded != own
            && reached(self.entry, CheckedPolicy::read, |node| {
                revisions.contains_key(node)
            })
            && !self.fold().await?
        {
            progress.folded = own;
        }
        Ok(())
    }

    /// A read quorum of the old nodes, each asked after it knew of the move, has every addition
    /// that was acknowledged without the new ones. A write quorum that knows of it turns away every
    /// reader that does not. What only lost nodes had is gone for good.
    fn has_caught_up(&self, pulled: BTreeSet<NodeId>) -> bool {
        let catalog = self.handle.link.catalog();
        let old = || {
            self.entry
                .nodes
                .iter()
                .filter(|&&node| !is_lost(&catalog, node))
        };
        let heard = old().filter(|&node| *node == self.home || pulled.contains(node));
        let policy = &self.entry.policy;
        heard.count() >= policy.read().max(policy.write()).min(old().count())
    }

    async fn revisions(&self) -> BTreeMap<NodeId, u64> {
        let keyspace = self.entry.id;
        let operation = self.handle.link.operation(keyspace);
        let mut round = operation.round::<Probed>(Service::Counter);
        round.ask_all(
            members(&operation.catalog(), self.entry),
            &Request::Probe { keyspace },
        );
        let mut revisions = BTreeMap::new();
        while let Some((node, probed)) = round.next().await {
            revisions.insert(node, probed.revision);
        }
        revisions
    }

    async fn summary(&self, after: &Option<Position>) -> Result<Summary> {
        let (keyspace, after) = (self.entry.id, after.clone());
        let rows = Rows {
            after,
            ..Rows::of(Span::ALL)
        };
        self.handle
            .ask(self.home, &Request::Summarize { keyspace, rows })
            .await
    }

    /// Returns whether it got to the end.
    async fn pull(&self, peer: NodeId, after: &mut Option<Position>) -> Result<bool> {
        let keyspace = self.entry.id;
        for _ in 0..PAGES_PER_TURN {
            let Summary {
                digest,
                last: through,
                ..
            } = self.summary(after).await?;
            let rows = Rows {
                after: after.clone(),
                through: through.clone(),
                ..Rows::of(Span::ALL)
            };
            let request = Request::Read {
                keyspace,
                rows,
                unless: Some(digest),
            };
            let mut reached = through;
            if let Some(Page { counters, last, .. }) = self.handle.ask(peer, &request).await? {
                if !counters.is_empty() {
                    let request = Request::Merge {
                        keyspace,
                        counters,
                        source: Some(peer),
                    };
                    if !self.handle.ask::<bool>(self.home, &request).await? {
                        // Not until the re-key has replaced them can the peer count as pulled.
                        return Ok(false);
                    }
                }
                reached = last.or(reached);
            }
            match reached {
                None => return Ok(true),
                reached if reached > *after => *after = reached,
                _ => return Err(Error::new(ErrorKind::Damaged, "its pages go in circles")),
            }
        }
        Ok(false)
    }

    /// Returns whether there was anything to fold.
    async fn fold(&self) -> Result<bool> {
        let (mut after, mut found) = (None, false);
        loop {
            let Summary { last, foldable, .. } = self.summary(&after).await?;
            if foldable {
                let bound = |at: &Option<Position>| match at {
                    Some((key, _)) => Bound::Included(key.clone()),
                    None => Bound::Unbounded,
                };
                let (start, end) = (bound(&after), bound(&last));
                self.handle
                    .fold(Span {
                        start,
                        end,
                        reverse: false,
                    })
                    .await?;
                found = true;
            }
            if last.is_none() {
                return Ok(found);
            }
            after = last;
        }
    }
}
