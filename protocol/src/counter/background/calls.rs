//! The calls that a background task makes to its own node and to its peers.

use std::collections::BTreeMap;

use quorate_engine::Result;

use crate::catalog::KeyspaceEntry;
use crate::counter::message::{
    CounterRequest, PageSummary, Probe, RecordPosition, RecordRange, Summarize,
};
use crate::ids::NodeId;
use crate::runtime::{Link, Request};

/// The replicas of one keyspace, as one of their nodes sees them.
pub(super) struct Replicas<'a> {
    pub(super) link: Link,
    pub(super) entry: &'a KeyspaceEntry,
    pub(super) local_node: NodeId,
}

impl Replicas<'_> {
    /// The revision of each replica that answers, the local one included.
    pub(super) async fn revisions(&self) -> BTreeMap<NodeId, u64> {
        let keyspace = self.entry.id;
        let operation = self.link.operation(keyspace);
        let nodes = self.entry.joint_quorum().members(&operation.catalog());
        let mut fanout = operation.fanout();
        fanout.send_all(nodes, Probe { keyspace });
        let mut revisions = BTreeMap::new();
        while let Some((node, reply)) = fanout.next().await {
            revisions.insert(node, reply.revision);
        }
        revisions
    }

    /// The summary of the local replica's next page.
    pub(super) async fn local_summary(&self, after: Option<RecordPosition>) -> Result<PageSummary> {
        let request = Summarize {
            keyspace: self.entry.id,
            range: RecordRange::all_after(after),
        };
        self.call(self.local_node, request).await
    }

    /// Asks one node, with a whole timeout to itself.
    pub(super) async fn call<Q>(&self, node: NodeId, request: Q) -> Result<Q::Reply>
    where
        Q: Request<Message = CounterRequest> + Clone,
    {
        let operation = self.link.operation(self.entry.id);
        operation.call_until_answered(node, request).await
    }
}
