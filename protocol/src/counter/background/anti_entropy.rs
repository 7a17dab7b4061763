//! Pulls the records that peers have and the local replica lacks.
//!
//! Pages are compared by their digests, and not at all while a peer's revision stays the same.

use std::collections::BTreeMap;

use quorate_engine::{Error, ErrorKind, Result};

use super::calls::Replicas;
use crate::counter::message::{Merge, Read, RecordPosition, RecordRange};
use crate::ids::NodeId;

/// A pull pauses after this many pages, since a Byzantine peer's pages may never end.
const MAX_PAGES_PER_TURN: usize = 64;

#[derive(Default)]
pub(super) struct AntiEntropy {
    /// Each peer's revision when the last complete pull from it began.
    pulled: BTreeMap<NodeId, u64>,
    under_way: BTreeMap<NodeId, Pull>,
}

/// One walk through a peer's records.
struct Pull {
    /// The peer's revision when it began.
    revision: u64,
    after: Option<RecordPosition>,
}

impl AntiEntropy {
    /// Goes on pulling from each peer whose revision is new. A pull that fails resumes next time.
    pub(super) async fn pull_changes(
        &mut self,
        replicas: &Replicas<'_>,
        revisions: &BTreeMap<NodeId, u64>,
    ) {
        for (&peer, &revision) in revisions {
            if peer == replicas.local_node || self.pulled.get(&peer) == Some(&revision) {
                continue;
            }
            let after = None;
            let pull = self
                .under_way
                .entry(peer)
                .or_insert(Pull { revision, after });
            if let Ok(true) = pull.resume(replicas, peer).await {
                self.pulled.insert(peer, pull.revision);
                self.under_way.remove(&peer);
            }
        }
    }

    /// Whether a pull from `peer` has run from start to end.
    pub(super) fn has_pulled(&self, peer: NodeId) -> bool {
        self.pulled.contains_key(&peer)
    }
}

impl Pull {
    /// Returns whether it got to the end.
    async fn resume(&mut self, replicas: &Replicas<'_>, peer: NodeId) -> Result<bool> {
        let keyspace = replicas.entry.id;
        for _ in 0..MAX_PAGES_PER_TURN {
            let own = replicas.local_summary(self.after.clone()).await?;
            let read = Read {
                keyspace,
                range: RecordRange {
                    through: own.last.clone(),
                    ..RecordRange::all_after(self.after.clone())
                },
                unless: Some(own.digest),
            };
            let mut reached = own.last;
            if let Some(page) = replicas.call(peer, read).await? {
                if !page.counters.is_empty() {
                    let merge = Merge {
                        keyspace,
                        counters: page.counters,
                        source: Some(peer),
                    };
                    if !replicas.call(replicas.local_node, merge).await? {
                        // The fence kept records out. The pull cannot count as complete until the
                        // re-key has replaced them.
                        return Ok(false);
                    }
                }
                reached = page.last.or(reached);
            }
            match reached {
                None => return Ok(true),
                reached if reached > self.after => self.after = reached,
                _ => return Err(Error::new(ErrorKind::Damaged, "its pages go in circles")),
            }
        }
        Ok(false)
    }
}
