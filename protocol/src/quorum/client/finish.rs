//! Finishing another writer's put, which that writer may already have called done.

use std::sync::Arc;

use super::context::{Context, Replies};
use super::fetch::Wanted;
use super::offer::Offer;
use super::resolve::Stuck;
use crate::quorum::message::{Standing, Target, Want};
use crate::quorum::outcome::{Outcome, Skipped};

impl Context<'_> {
    /// Brings a put to a write quorum. Each change then applies, unless a later write has committed.
    pub(super) async fn finish(&self, standings: &Replies<Standing>) -> Result<Outcome, Stuck> {
        let shown = standings
            .0
            .iter()
            .filter_map(|(node, standing)| match standing {
                Standing::Open { intent, .. } => Some((*node, intent.clone()?)),
                _ => None,
            });
        let (holders, intents): (Vec<_>, Vec<_>) = shown.unzip();
        let intent = intents.into_iter().next().ok_or_else(Stuck::new)?;
        let (version, quorums) = (intent.version, self.quorums());
        if self.notary().is_revoked(intent.signed.as_ref())
            && !quorums.can_vouch(|node| holders.contains(&node))
        {
            let has_heard_all = standings.0.len() == quorums.members().len();
            // In a smaller write quorum, too few honest nodes hold even a put that was done.
            let policy = &quorums.entry.policy;
            return (has_heard_all && policy.write() > 2 * policy.faulty())
                .then_some(Outcome::Abort)
                .ok_or_else(Stuck::new);
        }
        let mut wanted: Vec<_> = (intent.changes.iter())
            .filter_map(|change| {
                Some(Wanted::new(
                    change.key.clone(),
                    version,
                    change.content?,
                    holders.clone(),
                ))
            })
            .collect();
        self.fetch(&mut wanted).await;
        let mut fetched = wanted.into_iter().map(|wanted| wanted.value);
        let values = intent.changes.iter().map(|change| match change.content {
            Some(_) => fetched.next().flatten().map(Some),
            None => Some(None),
        });
        let values = values.collect::<Option<_>>().ok_or_else(Stuck::new)?;
        let mut offer = Offer::new(Arc::clone(&intent), values);
        self.offer(&mut offer, false).await;
        let positions = offer.outranked(self);
        let superseded = !positions.is_empty();
        if superseded {
            let keys: Vec<_> = (positions.iter())
                .map(|&position| intent.changes[position as usize].key.clone())
                .collect();
            let target = Target::Keys(keys.clone());
            let is_proven = |views: &Replies<_>| {
                let findings = self.judge(&target, views, |_| false).findings;
                let rows = findings.iter().filter_map(|finding| finding.latest.row());
                rows.filter(|row| row.version > version).count() == keys.len()
            };
            let views = self
                .survey(&target, Want::Versions, Vec::new(), is_proven)
                .await;
            if !views.is_some_and(|views| is_proven(&views)) {
                return Err(offer.blockers(false));
            }
        }
        Ok(Outcome::Commit(Skipped {
            positions,
            superseded,
        }))
    }
}
