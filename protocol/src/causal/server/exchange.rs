//! Spreads writes: each node keeps pulling every peer's feed.
//!
//! A pull waits at the peer until there is news, and brings only ids. Batches are then asked of one
//! peer, so each travels to a node about once. A feed counts as copied up to a head only if a page
//! reached that head, and every batch up to there has been taken or superseded here.

use std::collections::BTreeSet;
use std::time::Duration;

use quorate_engine::Result;

use super::holding::{Held, Origin};
use super::replica::Replica;
use crate::causal::{Body, FeedPage, FeedRow, Gossip, Mark, Position, Pull, Request};
use crate::ids::{Digest, Epoch, NodeId};
use crate::runtime::{Service, Step};

const PAGE_ROWS: usize = 512;
const PAGE_BYTES: usize = 4 << 20;
/// How long a pull may go unanswered before it is sent again, in case it was lost.
const IDLE_PATIENCE: Duration = Duration::from_millis(500);
const EAGER_PATIENCE: Duration = Duration::from_millis(100);
/// The same for a pull of batches. It doubles while they fail to come, since they may be large.
const FETCH_PATIENCE: Duration = Duration::from_millis(300);
/// How long to wait for batches that another peer has been asked for.
const DEFERRAL: Duration = Duration::from_millis(100);

#[derive(Default)]
pub struct Peer {
    /// Every row up to here has been taken, superseded or held.
    cursor: Position,
    asked_at: Option<Duration>,
    /// The batches that it has been asked for.
    fetching: BTreeSet<Digest>,
    failed_fetches: u32,
    /// A page of ids whose batches are expected from another peer, and when it came.
    deferred: Option<(FeedPage, Duration)>,
    /// The epoch of the last page that reached its head.
    reached_in: Epoch,
    /// A head that was reached, with its page's epoch, while batches before it are still held.
    reached: Option<(Position, Epoch)>,
    /// The epoch in which its feed was last copied to the end.
    pub copied_in: Epoch,
    /// It sent a batch that does not verify.
    pub forged: bool,
    /// Its pull of this node's feed, until there is news.
    waiting: Option<Pull>,
    /// How far it says that it has copied this node's feed.
    pub has_covered: Position,
}

impl Peer {
    pub fn new(cursor: Position) -> Self {
        Self {
            cursor,
            ..Self::default()
        }
    }

    fn is_due(&self, uptime: Duration, eager: bool) -> bool {
        let patience = match (self.fetching.is_empty(), eager) {
            (false, _) => FETCH_PATIENCE * (1 << self.failed_fetches.min(5)),
            (true, true) => EAGER_PATIENCE,
            (true, false) => IDLE_PATIENCE,
        };
        self.deferred.is_none() && self.asked_at.is_none_or(|at| uptime >= at + patience)
    }
}

impl Replica {
    pub fn gossip(&self, step: &mut Step, to: impl IntoIterator<Item = NodeId>, message: Gossip) {
        let (keyspace, body) = (self.entry.id, Body::Gossip(message));
        step.untyped_send(to, Service::Causal, &Request { keyspace, body });
    }

    pub fn hear(&mut self, step: &mut Step, from: NodeId, message: Gossip) -> Result<()> {
        let head = self.head();
        let Some(peer) = self.peers.get_mut(&from) else {
            return Ok(());
        };
        match message {
            Gossip::Pull(mut pull) => {
                self.clocks.record(from, pull.time, step.clock.uptime);
                if pull.after.joined != head.joined {
                    let (joined, position) = (head.joined, Position(0));
                    (pull.after, pull.covered) = (Mark { joined, position }, position);
                    pull.epoch = Epoch(0);
                }
                peer.has_covered = peer.has_covered.max(pull.covered);
                peer.waiting = Some(pull);
                self.answer_pull(step, from)
            }
            Gossip::Page(page) => self.read_page(step, from, page, step.clock.uptime),
            Gossip::Inquire(needs) => self.answer_inquiry(step, from, needs),
            Gossip::Confirm(needs) => {
                self.confirm(from, needs);
                Ok(())
            }
        }
    }

    /// Sends the pulls that are due. Unless someone is waiting, that is left to the next tick, so
    /// that a stream of writes shares its messages.
    pub fn pull_all(&mut self, step: &mut Step, eager: bool) {
        let uptime = step.clock.uptime;
        let due = self.peers.iter().filter(|(_, it)| it.is_due(uptime, eager));
        for node in due.map(|(&node, _)| node).collect::<Vec<_>>() {
            let peer = self.peer(node);
            peer.failed_fetches += u32::from(!peer.fetching.is_empty());
            peer.fetching.clear();
            self.pull(step, node, None);
        }
    }

    /// Goes on with whatever new versions, or the passing of time, have made possible.
    pub fn advance_feeds(&mut self, step: &mut Step) -> Result<()> {
        for node in self.peers.keys().copied().collect::<Vec<_>>() {
            if let Some((page, since)) = self.peer(node).deferred.take() {
                self.read_page(step, node, page, since)?;
            }
            self.note_progress(node);
            self.answer_pull(step, node)?;
        }
        Ok(())
    }

    fn peer(&mut self, node: NodeId) -> &mut Peer {
        self.peers.entry(node).or_default()
    }

    fn pull(&mut self, step: &mut Step, node: NodeId, batches_except: Option<Vec<Digest>>) {
        let copy = self.state.coverage.feeds.get(&node).copied();
        let joined = copy.unwrap_or_default().joined;
        // A batch that may never be taken must not keep the peer from dropping old versions.
        let covered = self.copied_until(node, |held| !held.is_barred());
        let time = self.own_time(step);
        let peer = self.peer(node);
        peer.asked_at = Some(step.clock.uptime);
        let pull = Pull {
            after: Mark {
                joined,
                position: peer.cursor,
            },
            covered,
            epoch: peer.reached_in,
            batches_except,
            time,
        };
        self.gossip(step, [node], Gossip::Pull(pull));
    }

    fn answer_pull(&mut self, step: &mut Step, node: NodeId) -> Result<()> {
        let (head, epoch) = (self.state.store.head, self.entry.changed);
        let has_news = |pull: &mut Pull| pull.after.position < head || pull.epoch < epoch;
        let Some(pull) = self.peer(node).waiting.take_if(has_news) else {
            return Ok(());
        };
        let known: Option<BTreeSet<Digest>> = pull.batches_except.map(BTreeSet::from_iter);
        let mut page = FeedPage {
            after: pull.after,
            rows: Vec::new(),
            head: Some(head),
            epoch,
        };
        let (store, mut bytes) = (&self.state.store, 0);
        for row in store.feed(&step.storage, pull.after.position) {
            if page.rows.len() == PAGE_ROWS || bytes >= PAGE_BYTES {
                page.head = None;
                break;
            }
            let (position, id) = row?;
            let wanted = known.as_ref().is_some_and(|known| !known.contains(&id));
            let batch = wanted.then(|| store.batch(&step.storage, position, |_| true));
            let batch = batch.transpose()?;
            bytes += batch.as_ref().map_or(0, |batch| batch.size_bytes());
            page.rows.push(FeedRow {
                position,
                id,
                batch,
            });
        }
        self.gossip(step, [node], Gossip::Page(page));
        Ok(())
    }

    fn read_page(
        &mut self,
        step: &mut Step,
        from: NodeId,
        mut page: FeedPage,
        since: Duration,
    ) -> Result<()> {
        if page.rows.len() > PAGE_ROWS || !self.continues_copy(from, page.after) {
            return Ok(());
        }
        let has_batches = page.rows.iter().any(|row| row.batch.is_some());
        let mut rows = std::mem::take(&mut page.rows).into_iter();
        while let Some(row) = rows.next() {
            if !self.has_whole(&step.storage, row.id)? {
                let Some(batch) = row.batch else {
                    page.after.position = self.peer(from).cursor;
                    page.rows = [row].into_iter().chain(rows).collect();
                    if has_batches {
                        self.peer(from).fetching.clear();
                    }
                    return self.ask_for_batches(step, from, page, since);
                };
                let Ok(batch) = batch.verify(&step.credential.root, &self.entry) else {
                    self.peer(from).forged = true;
                    return Ok(());
                };
                if !self.offer(step, batch, Origin::Feed(from, row.position))? {
                    return Ok(());
                }
            }
            let peer = self.peer(from);
            peer.cursor = peer.cursor.max(row.position);
        }
        let peer = self.peer(from);
        (peer.asked_at, peer.deferred, peer.failed_fetches) = (None, None, 0);
        peer.fetching.clear();
        match page.head {
            Some(head) => {
                (peer.cursor, peer.reached_in) = (peer.cursor.max(head), page.epoch);
                peer.reached.get_or_insert((head, page.epoch));
                self.note_progress(from);
                // The head that was waited for may have been an earlier one.
                self.peer(from).reached.get_or_insert((head, page.epoch));
            }
            None if peer.cursor > page.after.position => self.pull(step, from, None),
            None => {}
        }
        self.note_progress(from);
        Ok(())
    }

    /// Whether a page starts where the copy ends. A peer's new feed is copied from its start.
    fn continues_copy(&mut self, from: NodeId, after: Mark) -> bool {
        let copy = self.state.coverage.feeds.entry(from).or_default();
        if after.joined > copy.joined && after.position == Position(0) {
            *copy = after;
            self.state.cursors.remove(&from);
            self.held.retain(|held| held.peer() != Some(from));
            let peer = self.peer(from);
            let waiting = peer.waiting.take();
            *peer = Peer {
                waiting,
                ..Peer::default()
            };
            return true;
        }
        after.joined == copy.joined && after.position == self.peer(from).cursor
    }

    fn ask_for_batches(
        &mut self,
        step: &mut Step,
        from: NodeId,
        page: FeedPage,
        since: Duration,
    ) -> Result<()> {
        if !self.peer(from).fetching.is_empty() {
            return Ok(());
        }
        let (mut known, mut lacking) = (Vec::new(), BTreeSet::new());
        for row in &page.rows {
            if self.has_whole(&step.storage, row.id)? {
                known.push(row.id);
            } else {
                lacking.insert(row.id);
            }
        }
        let mut fetches = self.peers.values().map(|peer| &peer.fetching);
        if fetches.any(|fetching| !fetching.is_disjoint(&lacking))
            && step.clock.uptime < since + DEFERRAL
        {
            self.peer(from).deferred = Some((page, since));
            return Ok(());
        }
        let peer = self.peer(from);
        (peer.fetching, peer.deferred) = (lacking, None);
        self.pull(step, from, Some(known));
        Ok(())
    }

    /// How far a peer's feed has been read, short of the first held batch that `counts`.
    fn copied_until(&self, node: NodeId, counts: impl Fn(&Held) -> bool) -> Position {
        let held = self.held.iter().filter_map(|held| match held.origin {
            Origin::Feed(peer, at) if peer == node && counts(held) => Some(at.0.saturating_sub(1)),
            _ => None,
        });
        let cursor = self.peers.get(&node).map(|peer| peer.cursor);
        held.min().map(Position).or(cursor).unwrap_or_default()
    }

    /// Records how much of a peer's feed is here.
    fn note_progress(&mut self, node: NodeId) {
        let cursor = self.copied_until(node, |_| true);
        let Some(peer) = self.peers.get_mut(&node) else {
            return;
        };
        self.unsaved |= self.state.cursors.insert(node, cursor) != Some(cursor);
        let is_here = |(head, _): &mut (Position, Epoch)| *head <= cursor;
        if let Some((head, epoch)) = peer.reached.take_if(is_here) {
            let copy = self.state.coverage.feeds.entry(node).or_default();
            copy.position = copy.position.max(head);
            peer.copied_in = peer.copied_in.max(epoch);
            (self.stirred, self.unsaved) = (true, true);
        }
    }
}
