//! One attempt of an operation: its view of the keyspace, and its fanouts to the nodes.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use quorate_engine::Result;
use serde::de::DeserializeOwned;

use super::replies::Replies;
use super::state::CallerState;
use crate::catalog::{Catalog, KeyspaceEntry};
use crate::identity::{Credential, Right, Role};
use crate::ids::NodeId;
use crate::quorum::message::{Accuse, Fault, QuorumRequest};
use crate::quorum::quorums::Quorums;
use crate::quorum::signing::{Signer, Verifier, is_byzantine};
use crate::runtime::{Fanout, InKeyspace, Link, Operation, Request};

const GRACE: Duration = Duration::from_millis(30);

/// It sees one catalog throughout, so make a new one after each retry of the operation.
pub(crate) struct Attempt<'a> {
    pub(crate) operation: &'a Operation,
    pub(crate) catalog: Arc<Catalog>,
    pub(crate) entry: Arc<KeyspaceEntry>,
    pub(super) state: &'a Arc<CallerState>,
    credential: Arc<Credential>,
}

impl<'a> Attempt<'a> {
    pub(crate) fn new(operation: &'a Operation, state: &'a Arc<CallerState>) -> Result<Self> {
        Ok(Self {
            operation,
            state,
            catalog: operation.catalog(),
            entry: operation.entry()?,
            credential: operation.link().credential(),
        })
    }

    pub(crate) fn link(&self) -> &Link {
        self.operation.link()
    }

    pub(crate) fn uptime(&self) -> Duration {
        self.link().clock().uptime
    }

    pub(crate) fn quorums(&self) -> Quorums<'_> {
        Quorums::new(&self.catalog, &self.entry)
    }

    pub(crate) fn is_byzantine(&self) -> bool {
        is_byzantine(&self.entry)
    }

    pub(super) fn signer(&self) -> Signer<'_> {
        Signer::new(&self.entry, &self.credential)
    }

    pub(crate) fn verifier(&self) -> Verifier<'_> {
        Verifier {
            catalog: &self.catalog,
            entry: &self.entry,
            root: &self.credential.root,
            cache: &self.state.signatures,
        }
    }

    pub(super) fn authorize(&self, right: Right) -> Result<()> {
        (self.catalog).authorize(&self.credential.principal, right, &self.entry.name)
    }

    pub(super) fn may(&self, right: Right) -> bool {
        self.credential.principal.may(right, &self.entry.name)
    }

    pub(super) fn is_node(&self) -> bool {
        self.credential.principal.role == Role::Node
    }

    /// Whether the nodes let this caller resolve other writers' intents.
    pub(crate) fn may_resolve(&self) -> bool {
        self.may(Right::Write)
            || if self.is_byzantine() {
                self.may(Right::Read)
            } else {
                self.is_node()
            }
    }

    /// Whether these nodes can tell the newest version. Repair must work with as few as can.
    pub(super) fn can_read(&self, is_in: impl Fn(NodeId) -> bool) -> bool {
        if self.is_node() {
            self.quorums().are_witnesses(is_in)
        } else {
            self.quorums().can_read(is_in)
        }
    }

    /// Addresses `request` to this keyspace.
    pub(crate) fn request<Q>(&self, request: Q) -> InKeyspace<Q> {
        let keyspace = self.entry.id;
        InKeyspace { keyspace, request }
    }

    /// Starts a fanout to every node.
    pub(super) fn send_to_all<Q: Request<Message = QuorumRequest>>(
        &self,
        request: Q,
    ) -> Fanout<'a, Q::Reply> {
        let mut fanout = self.operation.fanout();
        fanout.send_all(self.quorums().members(), self.request(request));
        fanout
    }

    /// Sends a one-way message to every node.
    pub(super) fn notify_all(&self, request: impl Request<Message = QuorumRequest>) {
        (self.operation).notify_all(self.quorums().members(), self.request(request));
    }

    /// Tells every node of a fault, so that `status` shows it and the node at fault repairs `key`.
    pub(crate) fn accuse(&self, node: NodeId, fault: Fault, key: Option<Bytes>) {
        let (name, keyspace) = (self.catalog.name_of(node), &self.entry.name);
        tracing::warn!("{name} is faulty in keyspace {keyspace}: {fault:?}");
        self.notify_all(Accuse { node, fault, key });
    }

    /// Starts resolving abandoned intents in the background, unless that was done a moment ago.
    pub(super) fn resolve_abandoned_soon(&self) {
        if self.may(Right::Read)
            && let Some(spawn) = self.state.resolver.claim(self.uptime())
        {
            spawn(self.link(), self.entry.id, Arc::clone(self.state));
        }
    }

    /// How long to wait for more replies, once a quorum has answered without settling the matter.
    pub(super) fn grace(&self, started: Duration) -> Duration {
        GRACE * (1 + self.operation.attempts().min(16)) + self.uptime().saturating_sub(started)
    }

    /// Takes replies until `is_done`, or until stragglers are not worth waiting for. A reply that
    /// fails `is_genuine` counts as silence, and its node is accused.
    pub(crate) async fn gather<R: DeserializeOwned>(
        &self,
        fanout: &mut Fanout<'_, R>,
        replies: &mut Replies<R>,
        is_genuine: impl Fn(&R) -> bool,
        is_done: impl Fn(&Replies<R>) -> bool,
    ) {
        let started = self.uptime();
        while !is_done(replies) {
            let answer = if self.quorums().can_write(replies.anyone()) {
                fanout.answer_within(self.grace(started)).await
            } else {
                fanout.next_answer().await
            };
            match answer {
                Some((node, Ok(reply))) if is_genuine(&reply) => replies.push(node, reply),
                Some((node, Ok(_))) => self.accuse(node, Fault::Forgery, None),
                Some((_, Err(_))) => {}
                None => return,
            }
        }
    }

    /// Sends `request` to every node, and [gathers](Self::gather) the replies.
    pub(crate) async fn poll<Q: Request<Message = QuorumRequest>>(
        &self,
        request: Q,
        is_genuine: impl Fn(&Q::Reply) -> bool,
        is_done: impl Fn(&Replies<Q::Reply>) -> bool,
    ) -> Replies<Q::Reply> {
        let (mut fanout, mut replies) = (self.send_to_all(request), Replies::new());
        self.gather(&mut fanout, &mut replies, is_genuine, is_done)
            .await;
        replies
    }

    /// Like [`poll`](Self::poll), but takes every reply that comes in reasonable time.
    pub(crate) async fn poll_all<Q: Request<Message = QuorumRequest>>(
        &self,
        request: Q,
    ) -> Replies<Q::Reply> {
        self.poll(request, |_| true, |_| false).await
    }
}
