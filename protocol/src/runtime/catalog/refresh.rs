//! Fetching a newer catalog. Any one node can supply it, since it comes with its proof.

use std::sync::Arc;
use std::time::Duration;

use quorate_engine::{Error, ErrorKind, Result};

use super::Since;
use crate::catalog::{Catalog, KeyspaceEntry};
use crate::ids::NodeId;
use crate::runtime::{Link, Operation};

/// How long to wait for further nodes once enough of them have had nothing new to show.
const STRAGGLER_WAIT: Duration = Duration::from_millis(100);

impl Operation {
    /// Asks the members for newer catalogs until the link has one that is `wanted`.
    ///
    /// Returns false if too few answered to tell whether there is one.
    pub async fn refresh_until(&self, wanted: impl Fn(&Catalog) -> bool) -> bool {
        let link = self.link();
        // Concurrent calls wait for one fetch, but not beyond their own deadlines.
        let guard = link.refreshing().lock();
        let deadline = link.network().sleep_until(self.deadline());
        let _guard = futures_util::future::select(guard, deadline).await;
        self.fetch_until(wanted).await
    }

    async fn fetch_until(&self, wanted: impl Fn(&Catalog) -> bool) -> bool {
        let link = self.link();
        'catalog: loop {
            let known = link.catalog();
            if wanted(&known) {
                return true;
            }
            let members: Vec<NodeId> = known.members.keys().copied().collect();
            let mut fanout = self.fanout();
            fanout.send_all(members.iter().copied(), Since(known.epoch));
            let (mut heard, mut unproven) = (0, 0);
            loop {
                let answer = if heard > members.len() / 2 {
                    fanout.answer_within(STRAGGLER_WAIT).await
                } else {
                    fanout.next_answer().await
                };
                let Some((_, answer)) = answer else {
                    // A catalog that most have and none can prove is about to be attested.
                    return heard > 2 * unproven || wanted(&link.catalog());
                };
                let Ok(proof) = answer else { continue };
                if let Some(newer) = proof.verify(&known) {
                    link.adopt(Arc::new(newer));
                    continue 'catalog;
                }
                heard += 1;
                unproven += usize::from(proof.newest() > Some(known.epoch));
            }
        }
    }
}

impl Link {
    /// Looks a keyspace up by name, asking the nodes if it is not yet known here.
    pub async fn find_keyspace(&self, name: &str) -> Result<Arc<KeyspaceEntry>> {
        let find = || {
            let catalog = self.catalog();
            let mut entries = catalog.keyspaces.values();
            entries.find(|entry| entry.name == name).cloned()
        };
        if let Some(entry) = find() {
            return Ok(entry);
        }
        let operation = self.cluster_operation();
        while !operation.refresh_until(|_| find().is_some()).await {
            operation.retry().await?;
        }
        find().ok_or_else(|| {
            let advice = "`quorate keyspace create` makes one";
            let message = format!("the cluster has no keyspace {name:?}; {advice}");
            Error::new(ErrorKind::NotFound, message)
        })
    }

    /// Fetches the newest catalog, unless another call is doing so.
    pub async fn refresh_if_idle(&self) {
        if let Some(_guard) = self.refreshing().try_lock() {
            self.cluster_operation().fetch_until(|_| false).await;
        }
    }
}
