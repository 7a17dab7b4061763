//! The replica that a background task maintains, which it reaches by requests like any caller.

use std::sync::Arc;
use std::time::Duration;

use quorate_engine::Result;

use crate::catalog::KeyspaceEntry;
use crate::ids::{Epoch, KeyspaceId, NodeId};
use crate::quorum::client::attempt::Attempt;
use crate::quorum::client::state::CallerState;
use crate::quorum::message::{Local, LocalRequest, QuorumRequest};
use crate::runtime::{Link, Operation, Request};

/// For each operation of a background task.
pub(super) const TIMEOUT: Duration = Duration::from_secs(3);

/// One keyspace on the local node, in one epoch of that keyspace.
pub(super) struct LocalReplica {
    pub(super) link: Link,
    pub(super) node: NodeId,
    pub(super) state: Arc<CallerState>,
    keyspace: KeyspaceId,
    epoch: Epoch,
}

impl LocalReplica {
    pub(super) fn new(link: &Link, node: NodeId, entry: &KeyspaceEntry) -> Self {
        Self {
            link: link.clone(),
            node,
            state: Arc::default(),
            keyspace: entry.id,
            epoch: entry.changed,
        }
    }

    pub(super) fn uptime(&self) -> Duration {
        self.link.clock().uptime
    }

    /// The keyspace as it is now.
    pub(super) fn entry(&self) -> Result<Arc<KeyspaceEntry>> {
        self.operation().entry()
    }

    /// Whether the keyspace still exists, and is in the same epoch.
    pub(super) fn is_current(&self) -> bool {
        self.entry().is_ok_and(|entry| entry.changed == self.epoch)
    }

    pub(super) fn operation(&self) -> Operation {
        self.operation_allowing(Duration::ZERO)
    }

    pub(super) fn operation_allowing(&self, extra: Duration) -> Operation {
        let link = self.link.with_timeout(TIMEOUT + extra);
        link.operation(self.keyspace)
    }

    pub(super) fn attempt<'a>(&'a self, operation: &'a Operation) -> Result<Attempt<'a>> {
        Attempt::new(operation, &self.state)
    }

    /// Asks the local node. Fails once the keyspace has changed.
    pub(super) async fn call<Q: Request<Message = QuorumRequest>>(
        &self,
        request: Q,
    ) -> Result<Q::Reply> {
        let operation = self.operation_allowing(10 * TIMEOUT);
        let attempt = self.attempt(&operation)?;
        if attempt.entry.changed != self.epoch {
            return Err(operation.unavailable());
        }
        let (request, timeout) = (attempt.request(request), operation.time_left());
        operation.call_allowing(self.node, request, timeout).await
    }

    /// Like [`call`](Self::call), for a request that only the node itself may send.
    pub(super) async fn maintain<Q: Request<Message = LocalRequest>>(
        &self,
        request: Q,
    ) -> Result<Q::Reply> {
        self.call(Local(request)).await
    }
}
