//! Copies one peer's feed.
//!
//! The feed counts as covered up to a head only if a page reached that head, and every batch up to
//! there has been applied or superseded here. A position short of a head proves nothing: the peer
//! may have dropped an earlier row in favour of a later one.

use std::collections::BTreeSet;
use std::mem;
use std::time::Duration;

use quorate_engine::Result;

use super::source::MAX_PAGE_ROWS;
use crate::causal::frontier::{Position, Watermark};
use crate::causal::message::{FeedPage, PeerMessage, Pull};
use crate::causal::server::held::{HeldBatch, Origin};
use crate::causal::server::holdback::Holdback;
use crate::causal::server::local::LocalCopy;
use crate::ids::{Digest, Epoch, NodeId};
use crate::runtime::{Step, Storage};

const IDLE_PULL_TIMEOUT: Duration = Duration::from_millis(500);
const EAGER_PULL_TIMEOUT: Duration = Duration::from_millis(100);
/// The timeout of a pull of batches. It doubles while they fail to come, since they may be large.
const FETCH_TIMEOUT: Duration = Duration::from_millis(300);

/// How soon an unanswered pull is sent again, in case it was lost.
#[derive(Clone, Copy)]
pub(in crate::causal::server) enum Pace {
    Idle,
    /// A caller, or a change to the keyspace, waits for the peers' feeds.
    Eager,
}

/// The rest of a page, from the first batch that is neither here nor in the page.
pub(super) struct Gap {
    page: FeedPage,
    known: Vec<Digest>,
    lacking: BTreeSet<Digest>,
}

pub(super) struct FeedReader {
    peer: NodeId,
    /// Every row up to here has been applied, superseded or held back.
    cursor: Position,
    /// When the unanswered pull was sent.
    asked_at: Option<Duration>,
    /// The batches that the peer has been asked for.
    fetching: BTreeSet<Digest>,
    failed_fetches: u32,
    /// A page of ids whose batches are expected from another peer, and when it came.
    deferred: Option<(FeedPage, Duration)>,
    /// The epoch of the last page that reached the feed's head.
    reached_in: Epoch,
    /// A head that was reached, with its page's epoch, while batches before it are held back.
    pending_head: Option<(Position, Epoch)>,
    /// The epoch in which the feed was last covered to its end.
    copied_in: Epoch,
    has_sent_forgery: bool,
}

impl FeedReader {
    pub(super) fn new(peer: NodeId, cursor: Position) -> Self {
        Self {
            peer,
            cursor,
            asked_at: None,
            fetching: BTreeSet::new(),
            failed_fetches: 0,
            deferred: None,
            reached_in: Epoch(0),
            pending_head: None,
            copied_in: Epoch(0),
            has_sent_forgery: false,
        }
    }

    pub(super) fn copied_in(&self) -> Epoch {
        self.copied_in
    }

    pub(super) fn has_sent_forgery(&self) -> bool {
        self.has_sent_forgery
    }

    pub(super) fn pull_if_due(
        &mut self,
        step: &mut Step,
        local: &LocalCopy,
        holdback: &Holdback,
        pace: Pace,
    ) {
        let timeout = match (self.fetching.is_empty(), pace) {
            (false, _) => FETCH_TIMEOUT * (1 << self.failed_fetches.min(5)),
            (true, Pace::Eager) => EAGER_PULL_TIMEOUT,
            (true, Pace::Idle) => IDLE_PULL_TIMEOUT,
        };
        let uptime = step.clock.uptime;
        if self.deferred.is_none() && self.asked_at.is_none_or(|at| uptime >= at + timeout) {
            self.failed_fetches += u32::from(!self.fetching.is_empty());
            self.fetching.clear();
            self.pull(step, local, holdback, None);
        }
    }

    /// Takes a page's rows in order. Returns the gap at which it stopped, unless this peer has
    /// already been asked for batches.
    pub(super) fn read_page(
        &mut self,
        step: &mut Step,
        local: &mut LocalCopy,
        holdback: &mut Holdback,
        mut page: FeedPage,
    ) -> Result<Option<Gap>> {
        if page.rows.len() > MAX_PAGE_ROWS || !self.continues_at(local, holdback, page.after) {
            return Ok(None);
        }
        let has_batches = page.rows.iter().any(|row| row.batch.is_some());
        let mut rows = mem::take(&mut page.rows).into_iter();
        while let Some(row) = rows.next() {
            if !local.has_whole(&step.storage, row.id)? {
                let Some(batch) = row.batch else {
                    page.after.position = self.cursor;
                    page.rows = [row].into_iter().chain(rows).collect();
                    if has_batches {
                        self.fetching.clear();
                    }
                    let gap = || Gap::new(&step.storage, local, page);
                    return self.fetching.is_empty().then(gap).transpose();
                };
                let Ok(batch) = batch.verify(&step.credential.root, local.entry()) else {
                    self.has_sent_forgery = true;
                    return Ok(None);
                };
                if !holdback.submit(step, local, batch, Origin::Feed(self.peer, row.position))? {
                    return Ok(None);
                }
            }
            self.cursor = self.cursor.max(row.position);
        }
        self.finish_page(step, local, holdback, &page);
        Ok(None)
    }

    /// Whether this peer has been asked for any batch that `gap` lacks.
    pub(super) fn is_fetching(&self, gap: &Gap) -> bool {
        !self.fetching.is_disjoint(&gap.lacking)
    }

    /// Asks this peer for the batches that `gap` lacks.
    pub(super) fn fetch(
        &mut self,
        step: &mut Step,
        local: &LocalCopy,
        holdback: &Holdback,
        gap: Gap,
    ) {
        (self.fetching, self.deferred) = (gap.lacking, None);
        self.pull(step, local, holdback, Some(gap.known));
    }

    /// Keeps the rest of a page, to be read again once its batches may have come from elsewhere.
    pub(super) fn defer(&mut self, gap: Gap, arrived: Duration) {
        self.deferred = Some((gap.page, arrived));
    }

    pub(super) fn take_deferred(&mut self) -> Option<(FeedPage, Duration)> {
        self.deferred.take()
    }

    /// Tells the local copy how much of the feed it has.
    pub(super) fn record_progress(&mut self, local: &mut LocalCopy, holdback: &Holdback) {
        let applied = self.read_until(holdback.iter());
        local.set_cursor(self.peer, applied);
        if let Some((head, epoch)) = self.pending_head.take_if(|(head, _)| *head <= applied) {
            local.cover_feed(self.peer, head);
            self.copied_in = self.copied_in.max(epoch);
        }
    }

    /// Whether a page starts at the cursor. A peer's new feed is read from its start.
    fn continues_at(
        &mut self,
        local: &mut LocalCopy,
        holdback: &mut Holdback,
        after: Watermark,
    ) -> bool {
        let joined = local.track_feed(self.peer).joined;
        if after.joined > joined && after.position == Position(0) {
            local.restart_feed(self.peer, after);
            holdback.retain_peers(|other| other != self.peer);
            *self = Self::new(self.peer, Position(0));
            return true;
        }
        after.joined == joined && after.position == self.cursor
    }

    /// Follows a page all of whose rows were taken.
    fn finish_page(
        &mut self,
        step: &mut Step,
        local: &mut LocalCopy,
        holdback: &Holdback,
        page: &FeedPage,
    ) {
        (self.asked_at, self.deferred, self.failed_fetches) = (None, None, 0);
        self.fetching.clear();
        match page.head {
            Some(head) => {
                (self.cursor, self.reached_in) = (self.cursor.max(head), page.epoch);
                self.pending_head.get_or_insert((head, page.epoch));
                self.record_progress(local, holdback);
                // That may have covered an earlier pending head, and not yet this one.
                self.pending_head.get_or_insert((head, page.epoch));
            }
            None if self.cursor > page.after.position => self.pull(step, local, holdback, None),
            None => {}
        }
        debug_assert!(
            self.cursor >= page.after.position,
            "a feed's cursor only rises"
        );
        self.record_progress(local, holdback);
    }

    fn pull(
        &mut self,
        step: &mut Step,
        local: &LocalCopy,
        holdback: &Holdback,
        batches_except: Option<Vec<Digest>>,
    ) {
        self.asked_at = Some(step.clock.uptime);
        let copy = local.coverage().feeds.get(&self.peer).copied();
        let pull = Pull {
            after: Watermark {
                joined: copy.unwrap_or_default().joined,
                position: self.cursor,
            },
            // A batch that may never be applied must not keep the peer from dropping old versions.
            covered: self.read_until(holdback.iter().filter(|held| !held.is_barred())),
            epoch: self.reached_in,
            batches_except,
            time: local.own_time(step),
        };
        step.send(
            [self.peer],
            &PeerMessage::Pull(pull).about(local.entry().id),
        );
    }

    /// How far the feed has been read, short of the first of its batches that is among `held`.
    fn read_until<'a>(&self, held: impl Iterator<Item = &'a HeldBatch>) -> Position {
        let first = held.filter_map(|held| held.position_at(self.peer)).min();
        first.map_or(self.cursor, |first| Position(first.0.saturating_sub(1)))
    }
}

impl Gap {
    fn new(storage: &Storage, local: &LocalCopy, page: FeedPage) -> Result<Self> {
        let (mut known, mut lacking) = (Vec::new(), BTreeSet::new());
        for row in &page.rows {
            if local.has_whole(storage, row.id)? {
                known.push(row.id);
            } else {
                lacking.insert(row.id);
            }
        }
        Ok(Self {
            page,
            known,
            lacking,
        })
    }
}
