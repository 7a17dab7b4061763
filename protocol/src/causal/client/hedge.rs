//! A hedged fanout: asks as few nodes as a quorum needs, and others only in the place of those that
//! fail or are slow.

use std::collections::BTreeSet;
use std::marker::PhantomData;
use std::time::Duration;

use crate::catalog::KeyspaceEntry;
use crate::causal::message::CausalRequest;
use crate::causal::quorums::Quorum;
use crate::ids::NodeId;
use crate::runtime::{Fanout, InKeyspace, Message, Operation, Refusal, Request, Service};

/// How long a node has before another is asked as well.
const HEDGE_AFTER: Duration = Duration::from_millis(250);
/// A large request gets one more microsecond for each so many bytes.
const HEDGE_BYTES_PER_MICROSECOND: u64 = 20;

/// Nothing is sent until a reply is waited for.
pub(super) struct HedgedFanout<'a, Q: Request> {
    operation: &'a Operation,
    fanout: Fanout<'a, Q::Reply>,
    quorum: Quorum<'a>,
    request: InKeyspace<CausalRequest>,
    /// What the first node is asked, if it differs.
    first: Option<InKeyspace<Q>>,
    /// In order of preference.
    unasked: Vec<NodeId>,
    /// The nodes that have been of use, or still may be.
    counted: BTreeSet<NodeId>,
    hedge_after: Duration,
    /// How many of the requests may have reached a node.
    sent: usize,
}

impl<'a, Q: Request<Message = CausalRequest>> HedgedFanout<'a, Q> {
    pub(super) fn new(
        operation: &'a Operation,
        entry: &KeyspaceEntry,
        quorum: Quorum<'a>,
        request: Q,
    ) -> Self {
        let (link, keyspace) = (operation.link(), entry.id);
        Self {
            operation,
            fanout: operation.fanout(),
            quorum,
            request: InKeyspace { keyspace, request }.into_message(),
            first: None,
            unasked: link.by_preference(&quorum.members(&operation.catalog())),
            counted: BTreeSet::new(),
            hedge_after: hedge_after(operation, 0),
            sent: 0,
        }
    }

    /// Gives each node the time to receive a request of this size.
    #[must_use]
    pub(super) fn carrying(mut self, size_bytes: usize) -> Self {
        self.hedge_after = hedge_after(self.operation, size_bytes);
        self
    }

    /// Sends the most preferred node this request instead.
    #[must_use]
    pub(super) fn asking_first(mut self, request: Q) -> Self {
        let keyspace = self.request.keyspace;
        self.first = Some(InKeyspace { keyspace, request });
        self
    }

    /// Counts nodes that an earlier attempt has heard from.
    #[must_use]
    pub(super) fn having_heard(mut self, nodes: &BTreeSet<NodeId>) -> Self {
        self.unasked.retain(|node| !nodes.contains(node));
        self.counted.extend(nodes);
        self
    }

    /// The next reply, or `None` if nobody is left to wait for.
    pub(super) async fn next(&mut self) -> Option<(NodeId, Q::Reply)> {
        loop {
            self.top_up();
            let answer =
                if self.unasked.is_empty() || self.operation.time_left() <= self.hedge_after {
                    self.fanout.next_answer().await?
                } else if let Some(answer) = self.fanout.answer_within(self.hedge_after).await {
                    answer
                } else {
                    let slow = self.fanout.awaited().to_vec();
                    if slow.is_empty() {
                        return None;
                    }
                    slow.iter().for_each(|&it| self.reject(it, Refusal::Lost));
                    if !self.top_up() {
                        self.ask_another();
                    }
                    continue;
                };
            match answer {
                (node, Ok(reply)) => {
                    self.counted.insert(node);
                    return Some((node, reply));
                }
                (node, Err(refusal)) => {
                    self.counted.remove(&node);
                    self.sent -= usize::from(matches!(refusal, Refusal::Unreachable(_)));
                }
            }
        }
    }

    /// The next reply, or `None` if none comes before it would be time to hedge.
    pub(super) async fn next_prompt(&mut self) -> Option<(NodeId, Q::Reply)> {
        loop {
            self.top_up();
            match self.fanout.answer_within(self.hedge_after).await? {
                (node, Ok(reply)) => return Some((node, reply)),
                (node, Err(_)) => self.counted.remove(&node),
            };
        }
    }

    /// Records that a node was of no use, so that another is asked in its place.
    pub(super) fn reject(&mut self, node: NodeId, why: Refusal) {
        self.counted.remove(&node);
        self.operation.blame(node, why);
    }

    /// Asks one node more than the quorum needs.
    pub(super) fn ask_another(&mut self) {
        if !self.unasked.is_empty() {
            let node = self.unasked.remove(0);
            self.ask(vec![node]);
        }
    }

    /// Whether any node may have the request. A refusal counts too, since a Byzantine node may keep
    /// what it claims to refuse.
    pub(super) fn may_have_arrived(&self) -> bool {
        self.sent > 0
    }

    /// Asks nodes until those counted would make a quorum. Returns whether it asked any.
    fn top_up(&mut self) -> bool {
        let mut chosen = Vec::new();
        self.unasked.retain(|&node| {
            let counts = |node| self.counted.contains(&node) || chosen.contains(&node);
            let wanted = self.quorum.needs(node, counts);
            chosen.extend(wanted.then_some(node));
            !wanted
        });
        let asks = !chosen.is_empty();
        self.ask(chosen);
        asks
    }

    fn ask(&mut self, mut nodes: Vec<NodeId>) {
        self.counted.extend(&nodes);
        self.sent += nodes.len();
        if let Some(first) = self.first.take_if(|_| !nodes.is_empty()) {
            self.fanout.send(nodes.remove(0), first);
        }
        if !nodes.is_empty() {
            let request = Borrowed::<Q>(&self.request, PhantomData);
            self.fanout.send_all(nodes, request);
        }
        debug_assert!(
            self.fanout.awaited().len() <= self.sent,
            "every awaited request is counted as sent"
        );
    }
}

/// A `Q` that is encoded by reference, since a copy of a batch or a context is costly.
struct Borrowed<'a, Q>(&'a InKeyspace<CausalRequest>, PhantomData<Q>);

impl<'a, Q: Request> Request for Borrowed<'a, Q> {
    type Message = &'a InKeyspace<CausalRequest>;
    type Reply = Q::Reply;

    fn into_message(self) -> Self::Message {
        self.0
    }
}

impl Message for &InKeyspace<CausalRequest> {
    const SERVICE: Service = Service::Causal;
}

fn hedge_after(operation: &Operation, size_bytes: usize) -> Duration {
    let transfer = Duration::from_micros(size_bytes as u64 / HEDGE_BYTES_PER_MICROSECOND);
    (HEDGE_AFTER + transfer).min(operation.link().timeout() / 4)
}

/// The refusal for a reply that no honest node gives.
pub(super) fn not_genuine(what: &str) -> Refusal {
    Refusal::Damaged(format!("sent {what} that is not genuine"))
}
