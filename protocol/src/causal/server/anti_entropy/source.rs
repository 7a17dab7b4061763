//! Serves this node's feed to its peers, by long polling: a pull waits until there is a page for it.

use std::collections::btree_map::Entry;
use std::collections::{BTreeMap, BTreeSet};

use quorate_engine::Result;

use crate::causal::batch::Batch;
use crate::causal::frontier::{Position, Watermark};
use crate::causal::message::{FeedPage, FeedRow, PeerMessage, Pull};
use crate::causal::server::local::LocalCopy;
use crate::ids::{Digest, Epoch, NodeId};
use crate::runtime::{Step, Storage};

pub(super) const MAX_PAGE_ROWS: usize = 512;
/// A page takes no more rows once its batches are this large.
const FULL_PAGE_BYTES: usize = 4 << 20;

#[derive(Default)]
pub(super) struct FeedSource {
    /// Each peer's latest pull, until it is answered.
    waiting: BTreeMap<NodeId, Pull>,
}

impl FeedSource {
    pub(super) fn retain_peers(&mut self, peers: &[NodeId]) {
        self.waiting.retain(|peer, _| peers.contains(peer));
    }

    pub(super) fn handle_pull(
        &mut self,
        step: &mut Step,
        local: &mut LocalCopy,
        peer: NodeId,
        mut pull: Pull,
    ) -> Result<()> {
        let joined = local.store().head().joined;
        // The peer has been reading another feed of this node, or none, so it starts over.
        if pull.after.joined != joined {
            let position = Position(0);
            (pull.after, pull.covered) = (Watermark { joined, position }, position);
            pull.epoch = Epoch(0);
        }
        local.note_pull(step, peer, pull.time, pull.covered);
        self.waiting.insert(peer, pull);
        self.answer(step, local, peer)
    }

    /// Answers the peer's pull, if the feed has grown or the keyspace has changed since.
    pub(super) fn answer(
        &mut self,
        step: &mut Step,
        local: &LocalCopy,
        peer: NodeId,
    ) -> Result<()> {
        let (head, entry) = (local.store().head().position, local.entry());
        if let Entry::Occupied(pull) = self.waiting.entry(peer)
            && (pull.get().after.position < head || pull.get().epoch < entry.changed)
        {
            let page = page_for(&step.storage, local, pull.remove())?;
            step.send([peer], &PeerMessage::Page(page).about(entry.id));
        }
        Ok(())
    }
}

fn page_for(storage: &Storage, local: &LocalCopy, pull: Pull) -> Result<FeedPage> {
    let known: Option<BTreeSet<Digest>> = pull.batches_except.map(BTreeSet::from_iter);
    let (store, mut size_bytes) = (local.store(), 0);
    let mut page = FeedPage {
        after: pull.after,
        rows: Vec::new(),
        head: Some(store.head().position),
        epoch: local.entry().changed,
    };
    for row in store.feed(storage, pull.after.position) {
        if page.rows.len() == MAX_PAGE_ROWS || size_bytes >= FULL_PAGE_BYTES {
            page.head = None;
            break;
        }
        let (position, id) = row?;
        let is_wanted = known.as_ref().is_some_and(|known| !known.contains(&id));
        let batch = is_wanted.then(|| store.batch(storage, position, |_| true));
        let batch = batch.transpose()?;
        size_bytes += batch.as_ref().map_or(0, Batch::size_bytes);
        page.rows.push(FeedRow {
            position,
            id,
            batch,
        });
    }
    Ok(page)
}
