//! Finishes this node's part of a move.
//!
//! Versions arrive by anti-entropy, as they always do. Saved contexts do not, so this task copies
//! them, and reports to the catalog once the node has both.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use quorate_engine::Result;

use crate::catalog::{KeyspaceEntry, Protocol};
use crate::causal::message::{AdoptContexts, CausalRequest, CopyContexts, GetCoverage};
use crate::causal::quorums::has_copied_enough;
use crate::ids::{Epoch, NodeId};
use crate::runtime::{InKeyspace, Link, Operation, Request, for_each_keyspace};
use crate::secrecy::report_caught_up;

const POLL_INTERVAL: Duration = Duration::from_millis(250);
/// After this many pages from one node, the others are read.
const MAX_PAGES_IN_A_ROW: usize = 64;

/// Copies each monotonic or causal keyspace that moves to the local node. It never returns on a
/// node.
pub async fn run_background(link: Link) {
    let is_awaited = |entry: &KeyspaceEntry, own| awaited_since(entry, own).is_some();
    let task = |entry, own| follow_move(&link, entry, own);
    for_each_keyspace(&link, POLL_INTERVAL, is_awaited, task).await;
}

/// Ends once this move no longer waits for the node. Other changes to the keyspace lose no progress.
async fn follow_move(link: &Link, entry: Arc<KeyspaceEntry>, own: NodeId) {
    let Some(since) = awaited_since(&entry, own) else {
        return;
    };
    let mut incoming = IncomingMove::new(link, own, since);
    while let Some(entry) = link.catalog().keyspaces.get(&entry.id)
        && awaited_since(entry, own) == Some(since)
    {
        incoming.advance(link, entry).await;
        link.sleep(POLL_INTERVAL).await;
    }
}

/// The epoch in which the keyspace began to move, if the move waits for `node`.
fn awaited_since(entry: &KeyspaceEntry, node: NodeId) -> Option<Epoch> {
    let since = entry.moving_to.as_ref()?.since;
    (entry.protocol() == Protocol::Causal && entry.awaits(node)).then_some(since)
}

/// How far the local node has got with one move. After a restart it starts over.
struct IncomingMove {
    own: NodeId,
    since: Epoch,
    started_at: Duration,
    cursors: BTreeMap<NodeId, Bytes>,
    /// The nodes whose saved contexts are all here.
    done: BTreeSet<NodeId>,
}

impl IncomingMove {
    fn new(link: &Link, own: NodeId, since: Epoch) -> Self {
        Self {
            own,
            since,
            started_at: link.clock().uptime,
            cursors: BTreeMap::new(),
            done: BTreeSet::from([own]),
        }
    }

    /// Copies more contexts, and reports if the node has caught up.
    async fn advance(&mut self, link: &Link, entry: &KeyspaceEntry) {
        let catalog = link.catalog();
        for &node in &entry.nodes {
            if catalog.members.contains_key(&node) && !self.done.contains(&node) {
                // A node that fails is tried again at the next poll.
                self.copy_from(&link.operation(entry.id), node).await.ok();
            }
        }
        let waited = link.clock().uptime - self.started_at;
        if !has_copied_enough(&catalog, entry, |node| self.done.contains(&node), waited) {
            return;
        }
        let coverage = call(&link.operation(entry.id), self.own, GetCoverage).await;
        if coverage.is_ok_and(|coverage| coverage.settled >= self.since)
            && let Err(error) = report_caught_up(link, entry.id, self.since).await
        {
            tracing::debug!("keyspace {} cannot finish its move: {error}", entry.name);
        }
    }

    async fn copy_from(&mut self, operation: &Operation, from: NodeId) -> Result<()> {
        for _ in 0..MAX_PAGES_IN_A_ROW {
            let after = self.cursors.get(&from).cloned().unwrap_or_default();
            let page = call(operation, from, CopyContexts(after.clone())).await?;
            let contexts = page.contexts;
            let cursor = call(operation, self.own, AdoptContexts { after, contexts }).await?;
            self.cursors.insert(from, cursor);
            if page.is_last {
                self.done.insert(from);
                break;
            }
        }
        Ok(())
    }
}

async fn call<Q: Request<Message = CausalRequest>>(
    operation: &Operation,
    node: NodeId,
    request: Q,
) -> Result<Q::Reply> {
    let keyspace = operation.entry()?.id;
    operation.call(node, InKeyspace { keyspace, request }).await
}
