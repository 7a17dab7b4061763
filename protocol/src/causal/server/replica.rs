//! All that a node knows of one keyspace, and the state in which that survives a restart.
//!
//! The state is saved with the batch that holds the writes it speaks of, or with a later one, so
//! after a crash it never claims more than the disk has.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use quorate_engine::Result;
use serde::{Deserialize, Serialize};

use super::exchange::Peer;
use super::holding::Held;
use super::store::{STATES, Store};
use super::vouching::Vouch;
use crate::catalog::KeyspaceEntry;
use crate::causal::batch::Verified;
use crate::causal::clocks::{Clocks, MAX_AHEAD, Reading};
use crate::causal::quorums::heard_enough;
use crate::causal::{Coverage, Mark, Position};
use crate::ids::{Digest, KeyEpoch, NodeId, Time};
use crate::runtime::{Step, Storage};

const MAX_RECENT_BATCHES: usize = 4096;
const MAX_NAMED_LIARS: usize = 64;
const ROWS_PRUNED_PER_TICK: usize = 512;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct State {
    pub store: Store,
    /// The keyspace was dropped or has moved away, and the store is being erased.
    pub retired: bool,
    pub coverage: Coverage,
    /// Where to go on reading each peer's feed after a restart.
    pub cursors: BTreeMap<NodeId, Position>,
    /// The time of the latest batch that was taken.
    pub latest: Time,
    /// What this node's clock must not fall behind, or new writes would lose to stored ones.
    earliest: Time,
    /// Versions that were superseded up to here are gone.
    pruned: Position,
    /// Values under older keys are no longer taken, since those keys are about to be forgotten.
    pub keys_from: KeyEpoch,
    /// The writers that signed two values with one timestamp.
    pub equivocators: BTreeSet<String>,
}

pub struct Replica {
    pub entry: Arc<KeyspaceEntry>,
    pub state: State,
    pub peers: BTreeMap<NodeId, Peer>,
    pub held: Vec<Held>,
    pub vouches: Vec<Vouch>,
    pub clocks: Clocks,
    /// Something happened that a held write, a vouch or a peer may be waiting for.
    pub stirred: bool,
    pub unsaved: bool,
    earliest: Reading,
    /// When this node learned of the keyspace's last change.
    changed_at: Duration,
    /// The last batches that were seen whole, including those of which nothing is kept.
    recent: (BTreeSet<Digest>, VecDeque<Digest>),
}

impl State {
    pub fn new(entry: &KeyspaceEntry) -> Self {
        let store = Store {
            keyspace: entry.id,
            joined: entry.changed,
            head: Position(0),
            bytes: 0,
            versions: 0,
        };
        Self {
            store,
            retired: false,
            coverage: Coverage::default(),
            cursors: BTreeMap::new(),
            latest: Time(0),
            earliest: Time(0),
            pruned: Position(0),
            keys_from: KeyEpoch(0),
            equivocators: BTreeSet::new(),
        }
    }

    pub fn save(&self, storage: &mut Storage) {
        storage.save(STATES, &self.store.key(&[]), self);
    }
}

impl Replica {
    pub fn new(step: &Step, entry: Arc<KeyspaceEntry>, state: State) -> Self {
        let (time, uptime) = (state.earliest, step.clock.uptime);
        let mut replica = Self {
            entry: Arc::clone(&entry),
            state,
            peers: BTreeMap::new(),
            held: Vec::new(),
            vouches: Vec::new(),
            clocks: Clocks::default(),
            stirred: false,
            unsaved: false,
            earliest: Reading { time, uptime },
            changed_at: uptime,
            recent: Default::default(),
        };
        replica.mark_head(step.id);
        replica.follow(step, entry);
        replica
    }

    /// Takes up the keyspace as the catalog now has it.
    pub fn follow(&mut self, step: &Step, entry: Arc<KeyspaceEntry>) {
        if entry.changed != self.entry.changed {
            self.changed_at = step.clock.uptime;
        }
        let catalog = step.catalog();
        let mut peers = entry.all_nodes();
        peers.retain(|node| *node != step.id && catalog.members.contains_key(node));
        self.peers.retain(|node, _| peers.contains(node));
        self.held
            .retain(|held| held.peer().is_none_or(|node| peers.contains(&node)));
        for node in peers {
            let cursor = self.state.cursors.get(&node).copied().unwrap_or_default();
            self.peers.entry(node).or_insert_with(|| Peer::new(cursor));
        }
        self.entry = entry;
        self.stirred = true;
    }

    pub fn faulty(&self) -> usize {
        self.entry.policy.faulty()
    }

    pub fn head(&self) -> Mark {
        Mark {
            joined: self.state.store.joined,
            position: self.state.store.head,
        }
    }

    pub fn own_time(&self, step: &Step) -> Time {
        step.clock.now.max(self.earliest.at(step.clock.uptime))
    }

    pub fn cluster_time(&mut self, step: &Step) -> Time {
        let (time, uptime) = (self.own_time(step), step.clock.uptime);
        self.clocks.record(step.id, time, uptime);
        let (nodes, least) = (&self.entry.nodes, self.entry.policy.context_quorum());
        self.clocks.time(nodes, least, Reading { time, uptime })
    }

    /// Whether every write of this batch is here, or superseded here.
    pub fn has_whole(&self, storage: &Storage, id: Digest) -> Result<bool> {
        Ok(self.recent.0.contains(&id) || self.state.store.has_whole(storage, id)?)
    }

    /// Makes a batch's writes visible.
    pub fn take(&mut self, step: &mut Step, batch: &Verified) -> Result<()> {
        // Positions follow the clock, so a node that was put back from a copy does not repeat any.
        let (least, spread) = (Position(step.clock.now.0), self.spread());
        let store = &mut self.state.store;
        let twins = store.insert(&mut step.storage, batch, least, spread)?;
        if twins && self.state.equivocators.len() < MAX_NAMED_LIARS {
            self.state.equivocators.insert(batch.author().name.clone());
        }
        // A stamp that is only a little ahead must not move the clock, or a writer could push it on.
        let (time, uptime) = (batch.header().time, step.clock.uptime);
        let reached = time.min(self.cluster_time(step)).max(time - MAX_AHEAD);
        let earliest = reached.max(self.earliest.at(uptime));
        self.earliest = Reading {
            time: earliest,
            uptime,
        };
        self.state.earliest = earliest;
        self.state.latest = self.state.latest.max(time);
        self.mark_head(step.id);
        let (ids, order) = &mut self.recent;
        if batch.is_whole() && ids.insert(batch.id()) {
            order.push_back(batch.id());
            if let Some(oldest) = order.pop_front_if(|_| ids.len() > MAX_RECENT_BATCHES) {
                ids.remove(&oldest);
            }
        }
        (self.stirred, self.unsaved) = (true, true);
        Ok(())
    }

    /// Drops versions that `2b + 1` nodes have superseded.
    pub fn prune(&mut self, storage: &mut Storage) -> Result<()> {
        let (spread, state) = (self.spread(), &mut self.state);
        if spread == Position(u64::MAX) || spread <= state.pruned {
            return Ok(());
        }
        let feed = state.store.feed(storage, state.pruned);
        let mut rows: Vec<_> = feed.take(ROWS_PRUNED_PER_TICK).collect::<Result<_>>()?;
        rows.retain(|&(position, _)| position <= spread);
        for (position, _) in rows {
            storage.lazily(|storage| state.store.prune(storage, position, spread))?;
            (state.pruned, self.unsaved) = (position, true);
        }
        Ok(())
    }

    /// Notes that this node holds every earlier frontier, once it has copied enough of the nodes
    /// after they too learned of the last change. One of them is an honest witness of each.
    pub fn settle(&mut self, step: &mut Step) {
        let epoch = self.entry.changed;
        let copied = |node| {
            let peer = self.peers.get(&node);
            let feed = self.state.coverage.feeds.get(&node);
            node == step.id
                || peer.is_some_and(|peer| peer.copied_in >= epoch)
                    && feed.is_some_and(|feed| feed.joined <= epoch)
        };
        let waited = step.clock.uptime.saturating_sub(self.changed_at);
        if !self.is_settled() && heard_enough(&step.catalog(), &self.entry, copied, waited) {
            self.state.coverage.settled = epoch;
            self.state.save(&mut step.storage);
            self.stirred = true;
        }
    }

    pub fn is_settled(&self) -> bool {
        self.state.coverage.settled >= self.entry.changed
    }

    /// The position up to which a version supersedes older ones for good.
    fn spread(&self) -> Position {
        let others = 2 * self.faulty();
        if others == 0 || !self.entry.policy.untrusted_writers() {
            return Position(u64::MAX);
        }
        let mut covered: Vec<_> = self.peers.values().map(|peer| peer.has_covered).collect();
        covered.sort_unstable();
        let spread = covered.into_iter().nth_back(others - 1).unwrap_or_default();
        spread.min(self.state.store.head)
    }

    fn mark_head(&mut self, own: NodeId) {
        let head = self.head();
        self.state.coverage.feeds.insert(own, head);
    }
}
