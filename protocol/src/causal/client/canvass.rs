//! Asks as few nodes as a quorum needs, and others only in the place of those that fail or are slow.

use std::collections::BTreeSet;
use std::time::Duration;

use serde::de::DeserializeOwned;

use crate::catalog::KeyspaceEntry;
use crate::causal::quorums::Quorums;
use crate::causal::{Body, Request};
use crate::ids::NodeId;
use crate::runtime::{Operation, Refusal, Round, Service};

/// How long a node has before another is asked as well.
const HEDGE: Duration = Duration::from_millis(250);
const HEDGE_BYTES_PER_MICROSECOND: u64 = 20;

pub struct Canvass<'a, R> {
    operation: &'a Operation,
    round: Round<'a, R>,
    quorums: Quorums<'a>,
    request: Request,
    /// What the first node is asked, if it differs.
    first: Option<Request>,
    unasked: Vec<NodeId>,
    /// The nodes that have been of use, or still may be.
    counted: BTreeSet<NodeId>,
    hedge: Duration,
    /// How many of the requests may have reached a node.
    sent: usize,
}

impl<'a, R: DeserializeOwned> Canvass<'a, R> {
    pub fn new(
        operation: &'a Operation,
        entry: &KeyspaceEntry,
        quorums: Quorums<'a>,
        body: Body,
    ) -> Self {
        let (link, catalog) = (operation.link(), operation.catalog());
        let mut nodes = entry.all_nodes();
        nodes.retain(|node| quorums.include(*node) && catalog.members.contains_key(node));
        let bytes = match &body {
            Body::Store { batch, .. } => batch.size_bytes() as u64,
            _ => 0,
        };
        let transfer = Duration::from_micros(bytes / HEDGE_BYTES_PER_MICROSECOND);
        let keyspace = entry.id;
        Self {
            operation,
            round: operation.round(Service::Causal),
            quorums,
            request: Request { keyspace, body },
            first: None,
            unasked: link.by_preference(&nodes),
            counted: BTreeSet::new(),
            hedge: (HEDGE + transfer).min(link.timeout() / 4),
            sent: 0,
        }
    }

    #[must_use]
    pub fn asking_first(mut self, body: Body) -> Self {
        let keyspace = self.request.keyspace;
        self.first = Some(Request { keyspace, body });
        self
    }

    /// Counts nodes that an earlier attempt has heard from.
    #[must_use]
    pub fn having_heard(mut self, nodes: &BTreeSet<NodeId>) -> Self {
        self.unasked.retain(|node| !nodes.contains(node));
        self.counted.extend(nodes);
        self
    }

    /// The next reply, or `None` if nobody is left to wait for.
    pub async fn next(&mut self) -> Option<(NodeId, R)> {
        loop {
            self.top_up();
            let answer = if self.unasked.is_empty() || self.operation.time_left() <= self.hedge {
                self.round.next_answer().await?
            } else if let Some(answer) = self.round.answer_within(self.hedge).await {
                answer
            } else {
                let slow = self.round.awaited().to_vec();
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

    /// The next reply, unless it takes as long as a slow node would.
    pub async fn next_prompt(&mut self) -> Option<(NodeId, R)> {
        loop {
            self.top_up();
            match self.round.answer_within(self.hedge).await? {
                (node, Ok(reply)) => return Some((node, reply)),
                (node, Err(_)) => self.counted.remove(&node),
            };
        }
    }

    /// Records that a node was of no use, so that another is asked in its place.
    pub fn reject(&mut self, node: NodeId, why: Refusal) {
        self.counted.remove(&node);
        self.operation.blame(node, why);
    }

    /// Asks one node more than the quorum needs.
    pub fn ask_another(&mut self) {
        if !self.unasked.is_empty() {
            let node = self.unasked.remove(0);
            self.ask(vec![node]);
        }
    }

    /// A node that lies may keep what it says that it refused, so any that was reached counts.
    pub fn may_have_arrived(&self) -> bool {
        self.sent > 0
    }

    /// Returns whether it asked anyone.
    fn top_up(&mut self) -> bool {
        let mut chosen = Vec::new();
        self.unasked.retain(|&node| {
            let counts = |node| self.counted.contains(&node) || chosen.contains(&node);
            let wanted = self.quorums.want(node, counts);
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
            self.round.ask(nodes.remove(0), &first);
        }
        if !nodes.is_empty() {
            self.round.ask_all(nodes, &self.request);
        }
    }
}

/// The refusal for a reply that no honest node gives.
pub fn lied(what: &str) -> Refusal {
    Refusal::Damaged(format!("sent {what} that is not genuine"))
}
