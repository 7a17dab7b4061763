//! One attempt's view of a keyspace, and the gathering of replies from its nodes.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use parking_lot::Mutex;
use quorate_engine::Result;
use serde::de::DeserializeOwned;

use crate::catalog::{Catalog, KeyspaceEntry};
use crate::identity::{Credential, Right, Role};
use crate::ids::NodeId;
use crate::quorum::message::{Ask, Fault, Request};
use crate::quorum::proof::{Notary, Verified};
use crate::quorum::quorums::Quorums;
use crate::runtime::{Link, Operation, Round, Service};

const GRACE: Duration = Duration::from_millis(30);

/// What a caller remembers of one keyspace between calls.
#[derive(Default)]
pub struct Memory {
    pub verified: Verified,
    pub clock: Mutex<LogicalClock>,
    pub tidying: Mutex<Tidying>,
}

#[derive(Default)]
pub struct LogicalClock {
    /// The highest time in any version seen or made here.
    pub time: u64,
    /// The uptime at which a write quorum was last heard.
    pub heard_at: Option<Duration>,
}

/// The background task that finishes other clients' writes.
#[derive(Default)]
pub struct Tidying {
    pub is_running: bool,
    pub not_before: Duration,
}

pub struct Context<'a> {
    pub operation: &'a Operation,
    pub memory: &'a Arc<Memory>,
    pub catalog: Arc<Catalog>,
    pub entry: Arc<KeyspaceEntry>,
    credential: Arc<Credential>,
}

/// At most one reply from each node.
pub struct Replies<R>(pub Vec<(NodeId, R)>);

impl<R> Replies<R> {
    pub fn new() -> Self {
        Self(Vec::new())
    }

    pub fn get(&self, node: NodeId) -> Option<&R> {
        let mut replies = self.0.iter();
        replies.find_map(|(from, reply)| (*from == node).then_some(reply))
    }

    pub fn iter(&self) -> impl Iterator<Item = &R> {
        self.0.iter().map(|(_, reply)| reply)
    }

    /// The set of nodes whose reply passes `test`.
    pub fn who(&self, test: impl Fn(&R) -> bool) -> impl Fn(NodeId) -> bool {
        move |node| self.get(node).is_some_and(&test)
    }

    pub fn anyone(&self) -> impl Fn(NodeId) -> bool {
        self.who(|_| true)
    }
}

impl<'a> Context<'a> {
    /// Make a new one after each retry of the operation.
    pub fn new(operation: &'a Operation, memory: &'a Arc<Memory>) -> Result<Self> {
        Ok(Self {
            operation,
            memory,
            catalog: operation.catalog(),
            entry: operation.entry()?,
            credential: operation.link().credential(),
        })
    }

    pub fn link(&self) -> &Link {
        self.operation.link()
    }

    pub fn uptime(&self) -> Duration {
        self.link().clock().uptime
    }

    pub fn quorums(&self) -> Quorums<'_> {
        Quorums {
            catalog: &self.catalog,
            entry: &self.entry,
        }
    }

    pub fn notary(&self) -> Notary<'_> {
        Notary {
            catalog: &self.catalog,
            entry: &self.entry,
            credential: &self.credential,
            verified: &self.memory.verified,
        }
    }

    pub fn authorize(&self, right: Right) -> Result<()> {
        self.catalog
            .authorize(&self.credential.principal, right, &self.entry.name)
    }

    pub fn may(&self, right: Right) -> bool {
        self.credential.principal.may(right, &self.entry.name)
    }

    pub fn is_node(&self) -> bool {
        self.credential.principal.role == Role::Node
    }

    /// Whether the nodes let this caller decide other writers' intents.
    pub fn may_finish(&self) -> bool {
        self.may(Right::Write)
            || if self.notary().is_needed() {
                self.may(Right::Read)
            } else {
                self.is_node()
            }
    }

    /// Whether these nodes can tell the newest version. Repair must work with as few as can.
    pub fn can_read(&self, is_in: impl Fn(NodeId) -> bool) -> bool {
        if self.is_node() {
            self.quorums().are_witnesses(is_in)
        } else {
            self.quorums().can_read(is_in)
        }
    }

    pub fn request(&self, ask: Ask) -> Request {
        let keyspace = self.entry.id;
        Request { keyspace, ask }
    }

    pub fn round<R: DeserializeOwned>(&self) -> Round<'a, R> {
        self.operation.round(Service::Quorum)
    }

    /// Starts a round in which every node is asked.
    pub fn ask_all<R: DeserializeOwned>(&self, ask: Ask) -> Round<'a, R> {
        let mut round = self.round();
        round.ask_all(self.quorums().members(), &self.request(ask));
        round
    }

    /// Sends a one-way message to every node.
    pub fn tell_all(&self, ask: Ask) {
        self.round::<()>()
            .tell_all(self.quorums().members(), &self.request(ask));
    }

    /// Asks one node, and allows it `transfer` more time than usual.
    pub async fn ask_one<R: DeserializeOwned>(
        &self,
        node: NodeId,
        ask: Ask,
        transfer: Duration,
    ) -> Result<R> {
        let mut round = self.round();
        round.ask(node, &self.request(ask));
        round.wait_at_least(transfer);
        let reply = round.next().await.map(|(_, reply)| reply);
        reply.ok_or_else(|| self.operation.unavailable())
    }

    pub fn accuse(&self, node: NodeId, fault: Fault, key: Option<Bytes>) {
        let (name, keyspace) = (self.catalog.name_of(node), &self.entry.name);
        tracing::warn!("{name} is faulty in keyspace {keyspace}: {fault:?}");
        self.tell_all(Ask::Accuse { node, fault, key });
    }

    /// How long to wait for more replies, once a quorum has answered without settling the matter.
    pub fn grace(&self, started: Duration) -> Duration {
        GRACE * (1 + self.operation.attempts().min(16)) + self.uptime().saturating_sub(started)
    }

    /// Takes replies until `is_done`, or until stragglers are not worth waiting for. A reply that
    /// is not `genuine` counts as silence, and its node is reported.
    pub async fn gather<R: DeserializeOwned>(
        &self,
        round: &mut Round<'_, R>,
        replies: &mut Replies<R>,
        genuine: impl Fn(&R) -> bool,
        is_done: impl Fn(&Replies<R>) -> bool,
    ) {
        let started = self.uptime();
        while !is_done(replies) {
            let answer = if self.quorums().can_write(replies.anyone()) {
                round.answer_within(self.grace(started)).await
            } else {
                round.next_answer().await
            };
            match answer {
                Some((node, Ok(reply))) if genuine(&reply) => replies.0.push((node, reply)),
                Some((node, Ok(_))) => self.accuse(node, Fault::Forgery, None),
                Some((_, Err(_))) => {}
                None => return,
            }
        }
    }

    /// One whole round with every node.
    pub async fn poll<R: DeserializeOwned>(
        &self,
        ask: Ask,
        genuine: impl Fn(&R) -> bool,
        is_done: impl Fn(&Replies<R>) -> bool,
    ) -> Replies<R> {
        let mut replies = Replies::new();
        self.gather(&mut self.ask_all(ask), &mut replies, genuine, is_done)
            .await;
        replies
    }
}
