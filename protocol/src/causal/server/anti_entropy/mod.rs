//! Anti-entropy: each node keeps pulling every peer's feed.
//!
//! A pull waits at the peer until the feed has grown, and brings only ids. Batches are then fetched
//! from one peer, so each travels to a node about once. `reader` is the side that pulls, and
//! `source` the side that serves the feed.

mod reader;
mod source;

use std::collections::BTreeMap;
use std::time::Duration;

use quorate_engine::Result;

pub(super) use reader::Pace;

use super::holdback::Holdback;
use super::local::LocalCopy;
use crate::causal::message::{FeedPage, Pull};
use crate::ids::{Epoch, NodeId};
use crate::runtime::Step;
use reader::FeedReader;
use source::FeedSource;

/// How long to wait for batches that another peer has been asked for.
const MAX_DEFERRAL: Duration = Duration::from_millis(100);

/// The exchange with each of the keyspace's other nodes.
#[derive(Default)]
pub(super) struct AntiEntropy {
    readers: BTreeMap<NodeId, FeedReader>,
    source: FeedSource,
}

impl AntiEntropy {
    /// Starts on the feeds of new peers, and stops on those of nodes that are no longer peers.
    pub(super) fn set_peers(&mut self, local: &LocalCopy, peers: &[NodeId]) {
        self.readers.retain(|peer, _| peers.contains(peer));
        self.source.retain_peers(peers);
        for &peer in peers {
            let new = || FeedReader::new(peer, local.cursor(peer));
            self.readers.entry(peer).or_insert_with(new);
        }
    }

    /// In order of id.
    pub(super) fn peers(&self) -> Vec<NodeId> {
        self.readers.keys().copied().collect()
    }

    pub(super) fn is_peer(&self, node: NodeId) -> bool {
        self.readers.contains_key(&node)
    }

    /// Whether the peer's feed was copied to its end after the peer had learned of `epoch`.
    pub(super) fn has_copied(&self, peer: NodeId, epoch: Epoch) -> bool {
        (self.readers.get(&peer)).is_some_and(|reader| reader.copied_in() >= epoch)
    }

    /// Whether the peer has sent a batch that does not verify.
    pub(super) fn has_sent_forgery(&self, peer: NodeId) -> bool {
        (self.readers.get(&peer)).is_some_and(FeedReader::has_sent_forgery)
    }

    /// Sends the pulls that are due. Unless a caller is waiting, only a tick does this, so that a
    /// stream of writes shares its messages.
    pub(super) fn pull_all(
        &mut self,
        step: &mut Step,
        local: &LocalCopy,
        holdback: &Holdback,
        pace: Pace,
    ) {
        for reader in self.readers.values_mut() {
            reader.pull_if_due(step, local, holdback, pace);
        }
    }

    pub(super) fn handle_pull(
        &mut self,
        step: &mut Step,
        local: &mut LocalCopy,
        peer: NodeId,
        pull: Pull,
    ) -> Result<()> {
        self.source.handle_pull(step, local, peer, pull)
    }

    /// Reads a page that came at the uptime `arrived`, and sees to the batches that it lacks.
    pub(super) fn handle_page(
        &mut self,
        step: &mut Step,
        local: &mut LocalCopy,
        holdback: &mut Holdback,
        peer: NodeId,
        (page, arrived): (FeedPage, Duration),
    ) -> Result<()> {
        let Some(reader) = self.readers.get_mut(&peer) else {
            return Ok(());
        };
        let Some(gap) = reader.read_page(step, local, holdback, page)? else {
            return Ok(());
        };
        let may_wait = step.clock.uptime < arrived + MAX_DEFERRAL
            && self.readers.values().any(|other| other.is_fetching(&gap));
        match self.readers.get_mut(&peer) {
            Some(reader) if may_wait => reader.defer(gap, arrived),
            Some(reader) => reader.fetch(step, local, holdback, gap),
            None => {}
        }
        Ok(())
    }

    /// Goes on with whatever new versions, or the passing of time, have made possible.
    pub(super) fn advance(
        &mut self,
        step: &mut Step,
        local: &mut LocalCopy,
        holdback: &mut Holdback,
    ) -> Result<()> {
        for peer in self.peers() {
            let reader = self.readers.get_mut(&peer);
            if let Some(deferred) = reader.and_then(FeedReader::take_deferred) {
                self.handle_page(step, local, holdback, peer, deferred)?;
            }
            if let Some(reader) = self.readers.get_mut(&peer) {
                reader.record_progress(local, holdback);
            }
            self.source.answer(step, local, peer)?;
        }
        Ok(())
    }
}
