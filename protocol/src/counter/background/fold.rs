//! Folds the keyspaces whose sums nodes can read and are trusted with.

use std::collections::BTreeMap;
use std::ops::Bound;

use bytes::Bytes;
use quorate_engine::Result;

use super::calls::Replicas;
use crate::counter::client::Handle;
use crate::counter::message::RecordPosition;
use crate::counter::record::nodes_fold;
use crate::ids::NodeId;
use crate::policy::CheckedPolicy;
use crate::runtime::Span;
use crate::secrecy::Keyring;

#[derive(Default)]
pub(super) struct Folding {
    /// The local replica's revision when it last had nothing to fold.
    idle_revision: Option<u64>,
}

impl Folding {
    /// Folds if the local replica has changed, and a read quorum is among those that answered.
    pub(super) async fn fold_if_due(
        &mut self,
        replicas: &Replicas<'_>,
        revisions: &BTreeMap<NodeId, u64>,
    ) -> Result<()> {
        let revision = revisions.get(&replicas.local_node).copied();
        let quorum = replicas.entry.joint_quorum();
        if nodes_fold(replicas.entry)
            && self.idle_revision != revision
            && quorum.reached(CheckedPolicy::read, |node| revisions.contains_key(&node))
            && !fold_all(replicas).await?
        {
            self.idle_revision = revision;
        }
        Ok(())
    }
}

/// Folds the counters of each local page that has closed subtotals. Returns whether any had.
async fn fold_all(replicas: &Replicas<'_>) -> Result<bool> {
    let handle = Handle::new(replicas.link.clone(), replicas.entry.id, Keyring::new());
    let (mut after, mut found) = (None, false);
    loop {
        let page = replicas.local_summary(after.clone()).await?;
        if page.foldable {
            let counters = Span {
                start: bound_at(after.as_ref()),
                end: bound_at(page.last.as_ref()),
                reverse: false,
            };
            handle.fold(counters).await?;
            found = true;
        }
        if page.last.is_none() {
            return Ok(found);
        }
        after = page.last;
    }
}

fn bound_at(position: Option<&RecordPosition>) -> Bound<Bytes> {
    position.map_or(Bound::Unbounded, |(key, _)| Bound::Included(key.clone()))
}
