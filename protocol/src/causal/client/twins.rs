//! Turns the twins that a read meets into proofs that their writer equivocated.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use bytes::Bytes;
use parking_lot::Mutex;

use super::deadline::link_within;
use super::reconcile::{Listings, ReadResult};
use super::transfer::fetch;
use crate::causal::equivocation::Equivocation;
use crate::causal::stamp::Stamp;
use crate::ids::NodeId;
use crate::runtime::{Link, Operation};

const MAX_EQUIVOCATIONS: usize = 64;
const PROOF_FETCH_TIMEOUT: Duration = Duration::from_secs(1);

/// The proofs that one session has found, by writer and key.
#[derive(Default)]
pub(super) struct Equivocations(Mutex<BTreeMap<(String, Bytes), Equivocation>>);

impl Equivocations {
    pub(super) fn all(&self) -> Vec<Equivocation> {
        self.0.lock().values().cloned().collect()
    }

    /// Fetches the proof wherever a node lists a twin of a version that was read.
    pub(super) async fn investigate(
        &self,
        read: &Operation,
        listings: &Listings<'_>,
        result: &ReadResult,
    ) {
        let mut asked = BTreeSet::new();
        for (key, row) in result
            .rows
            .iter()
            .filter(|it| result.twinned.contains(&it.0))
        {
            let twins = listings.listed(key);
            let twins = twins.filter(|(version, _)| version.stamp.is_twin_of(&row.stamp));
            let twins: Vec<_> = twins.map(|(version, node)| (version.stamp, node)).collect();
            for (twin, node) in twins {
                if !self.wants(key) || !asked.insert((row.stamp.writer, node)) {
                    continue;
                }
                let link = link_within(read, PROOF_FETCH_TIMEOUT);
                let proving = Box::pin(prove(&link, listings, key, row.stamp, (twin, node)));
                // The node may have made the twin up, and must not slow every row down.
                let Some(proof) = proving.await else { return };
                tracing::warn!("{proof}");
                let writer = proof.writer().to_owned();
                self.0.lock().insert((writer, key.clone()), proof);
            }
        }
    }

    /// Whether there is room for a proof about this key, and none yet.
    fn wants(&self, key: &[u8]) -> bool {
        let known = self.0.lock();
        known.len() < MAX_EQUIVOCATIONS && known.values().all(|proof| proof.key() != key)
    }
}

/// Fetches the batches behind a version and its twin.
async fn prove(
    link: &Link,
    listings: &Listings<'_>,
    key: &Bytes,
    stamp: Stamp,
    (twin, twins_node): (Stamp, NodeId),
) -> Option<Equivocation> {
    let fetch_one = async |node, stamp| {
        let batches = fetch(link, listings.entry(), node, vec![(key.clone(), stamp)]);
        batches.await.ok()?.pop()
    };
    let other = fetch_one(twins_node, twin).await?;
    let holders = listings.listed(key).filter(|(it, _)| it.stamp == stamp);
    for node in holders.map(|(_, node)| node).collect::<Vec<_>>() {
        let one = fetch_one(node, stamp).await;
        if let Some(proof) = one.and_then(|one| Equivocation::between(&one, &other)) {
            return Some(proof);
        }
    }
    None
}
