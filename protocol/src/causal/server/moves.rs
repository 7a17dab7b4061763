//! The chore that finishes this node's part of a move.
//!
//! Versions come through the feeds, as they always do. This copies the saved contexts, which are
//! not spread, and reports once the node has both.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use bytes::Bytes;
use serde::de::DeserializeOwned;

use crate::catalog::KeyspaceEntry;
use crate::causal::quorums::heard_enough;
use crate::causal::{Body, Copied, Coverage, Request, is_ours};
use crate::ids::{Epoch, KeyspaceId, NodeId};
use crate::runtime::{Link, Operation, Service};
use crate::secrecy::report_caught_up;

const PAUSE: Duration = Duration::from_millis(250);
/// No one node is read for longer than this before the others have their turn.
const PAGES_PER_TURN: usize = 64;

struct Copying {
    started_at: Duration,
    cursors: BTreeMap<NodeId, Bytes>,
    done: BTreeSet<NodeId>,
}

pub async fn run_background(link: Link) {
    let Some(own) = link.local_node() else { return };
    let mut moves = BTreeMap::<(KeyspaceId, Epoch), Copying>::new();
    loop {
        link.sleep(PAUSE).await;
        let (catalog, mut earlier) = (link.catalog(), std::mem::take(&mut moves));
        for entry in catalog.keyspaces.values() {
            let awaited = is_ours(entry) && entry.awaits(own);
            let Some(to) = entry.moving_to.as_ref().filter(|_| awaited) else {
                continue;
            };
            let id = (entry.id, to.since);
            let mut copying = earlier.remove(&id).unwrap_or_else(|| Copying {
                started_at: link.clock().uptime,
                cursors: BTreeMap::new(),
                done: BTreeSet::from([own]),
            });
            if copying.advance(&link, own, entry).await >= Some(to.since)
                && let Err(error) = report_caught_up(&link, entry.id, to.since).await
            {
                tracing::debug!("keyspace {} cannot finish its move: {error}", entry.name);
            }
            moves.insert(id, copying);
        }
    }
}

impl Copying {
    /// Once there are enough contexts here, returns the epoch that the versions are settled in.
    async fn advance(&mut self, link: &Link, own: NodeId, entry: &KeyspaceEntry) -> Option<Epoch> {
        let catalog = link.catalog();
        for &node in &entry.nodes {
            if catalog.members.contains_key(&node) && !self.done.contains(&node) {
                self.copy(&link.operation(entry.id), own, node).await;
            }
        }
        let waited = link.clock().uptime - self.started_at;
        if !heard_enough(&catalog, entry, |node| self.done.contains(&node), waited) {
            return None;
        }
        let coverage: Coverage = ask(&link.operation(entry.id), own, Body::Coverage).await?;
        Some(coverage.settled)
    }

    async fn copy(&mut self, operation: &Operation, own: NodeId, from: NodeId) -> Option<()> {
        for _ in 0..PAGES_PER_TURN {
            let after = self.cursors.get(&from).cloned().unwrap_or_default();
            let page: Copied = ask(operation, from, Body::CopyContexts(after.clone())).await?;
            let adopt = Body::AdoptContexts(after, page.contexts);
            self.cursors.insert(from, ask(operation, own, adopt).await?);
            if page.is_last {
                self.done.insert(from);
                break;
            }
        }
        Some(())
    }
}

async fn ask<R: DeserializeOwned>(operation: &Operation, node: NodeId, body: Body) -> Option<R> {
    let keyspace = operation.entry().ok()?.id;
    let mut round = operation.round(Service::Causal);
    round.ask(node, &Request { keyspace, body });
    Some(round.next().await?.1)
}
