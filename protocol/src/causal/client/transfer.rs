//! Moves signed batches between a client and the nodes, for writes and for write-backs.

use std::collections::BTreeSet;

use bytes::Bytes;

use super::clock::SessionClock;
use super::fold::FOLD_AT;
use super::hedge::{HedgedFanout, not_genuine};
use crate::catalog::KeyspaceEntry;
use crate::causal::batch::{Batch, VerifiedBatch};
use crate::causal::context::tracks_causes;
use crate::causal::message::{Fetch, StoreBatch};
use crate::causal::quorums::Quorum;
use crate::causal::stamp::Stamp;
use crate::ids::NodeId;
use crate::runtime::{InKeyspace, Link, Operation, Refusal};

/// Why a client stores a batch.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Purpose {
    Write,
    WriteBack,
}

/// One attempt to get a batch onto a write quorum, counting the nodes that have it `stored`.
pub(super) async fn store_on_quorum(
    operation: &Operation,
    entry: &KeyspaceEntry,
    clock: &SessionClock,
    (batch, purpose): (&VerifiedBatch, Purpose),
    stored: &mut BTreeSet<NodeId>,
) -> bool {
    let (quorum, relayed) = (Quorum::write(entry), purpose == Purpose::WriteBack);
    // A fold will follow, and its witnesses would otherwise have to fetch the batch from peers.
    let will_fold = !relayed && tracks_causes(entry) && batch.digests().len() >= FOLD_AT;
    let asked = if will_fold {
        Quorum::context(entry)
    } else {
        quorum
    };
    let (size_bytes, batch) = (batch.batch().size_bytes(), Box::new(batch.batch().clone()));
    let mut fanout = HedgedFanout::new(operation, entry, asked, StoreBatch { batch, relayed })
        .carrying(size_bytes)
        .having_heard(stored);
    while !quorum.reached(|node| stored.contains(&node)) {
        let Some((node, time)) = fanout.next().await else {
            if fanout.may_have_arrived() {
                operation.set_in_doubt(true);
            }
            return false;
        };
        stored.insert(node);
        clock.compare(entry, time, operation.link().clock());
    }
    true
}

/// Asks one node, once, for the batches behind some versions, and checks their signatures.
pub(super) async fn fetch(
    link: &Link,
    entry: &KeyspaceEntry,
    node: NodeId,
    wanted: Vec<(Bytes, Stamp)>,
) -> Result<Vec<VerifiedBatch>, Refusal> {
    let (operation, max_batches) = (link.operation(entry.id), wanted.len());
    let (keyspace, request) = (entry.id, Fetch(wanted));
    // Not `Operation::call`: the reader needs the node's own refusal, to name it in its error.
    let mut fanout = operation.fanout();
    fanout.send(node, InKeyspace { keyspace, request });
    fanout.wait_at_least(operation.time_left() / 2);
    let batches = fanout.next_answer().await.ok_or(Refusal::Lost)?.1?;
    let root = &link.credential().root;
    let verify = |batch: Batch| {
        batch
            .verify(root, entry)
            .map_err(|_| not_genuine("a write"))
    };
    batches.into_iter().take(max_batches).map(verify).collect()
}
