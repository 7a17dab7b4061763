//! Learning recent commits from peers' journals. Only versions travel, unless one is missing.

use std::time::Duration;

use quorate_engine::Result;

use super::advance::each;
use super::{Repair, TIMEOUT};
use crate::ids::NodeId;
use crate::quorum::client::context::{Context, Replies};
use crate::quorum::message::{Ask, Fault, Journal, Standing, Status, Target, Upkeep};
use crate::quorum::outcome::Commit;
use crate::quorum::quorums::reached;
use crate::quorum::version::Version;

impl Repair {
    /// Learns every commit from `from` up to where a set of witnesses stands by `mark`. Returns how
    /// far this node has got, and the goal if it was not reached.
    pub(super) async fn follow_journal(
        &self,
        context: &Context<'_>,
        statuses: &Replies<Status>,
        mark: fn(&Status) -> Version,
        from: Version,
        goal: Option<Version>,
    ) -> (Version, Option<Version>) {
        let quorums = context.quorums();
        let goal = goal.filter(|&goal| goal > from);
        let to = goal
            .unwrap_or_else(|| reached(&each(statuses, mark), |set| quorums.are_witnesses(set)));
        if to <= from {
            return (from, None);
        }
        let mut copied = Vec::new();
        for node in self.link.by_preference(&context.entry.nodes) {
            if statuses.get(node).is_some_and(|status| mark(status) >= to)
                && (node == self.home || self.copy_journal(node, from, to).await.is_ok())
            {
                copied.push(node);
            }
            if quorums.are_witnesses(|node| copied.contains(&node)) {
                return (to, None);
            }
        }
        (from, Some(to))
    }

    async fn copy_journal(&self, peer: NodeId, mut from: Version, to: Version) -> Result<()> {
        loop {
            let operation = self.operation();
            let context = Context::new(&operation, &self.memory)?;
            let theirs: Journal = context
                .ask_one(peer, Ask::Journal { from, to }, Duration::ZERO)
                .await?;
            let is_in_order = |versions: &Vec<Version>| {
                versions.is_sorted_by(|one, next| one < next)
                    && versions.iter().all(|version| (from..to).contains(version))
            };
            let mut missing = theirs
                .versions
                .filter(is_in_order)
                .ok_or_else(|| operation.unavailable())?;
            let Some(&last) = missing.last() else {
                return Ok(());
            };
            let own: Journal = self
                .ask_home(Ask::Journal {
                    from,
                    to: last.next(),
                })
                .await?;
            let own = own.versions.unwrap_or_default();
            missing.retain(|version| own.binary_search(version).is_err());
            self.recall(peer, &missing).await?;
            if !theirs.truncated {
                return Ok(());
            }
            if last == from {
                return Err(operation.unavailable());
            }
            from = last;
        }
    }

    async fn prepare_for(&self, commit: &Commit) -> Result<()> {
        let (version, operation) = (commit.stamp.version, self.operation());
        let context = Context::new(&operation, &self.memory)?;
        if context.notary().is_revoked(commit.stamp.writer()) {
            let knows = |standing: &Standing| {
                matches!(
                    standing,
                    Standing::Decided(_) | Standing::Open { holds: true, .. }
                )
            };
            let is_vouched =
                |standings: &Replies<Standing>| context.quorums().can_vouch(standings.who(knows));
            let ask = Ask::Inquire {
                version,
                ballot: None,
                show_intent: false,
            };
            if !is_vouched(&context.poll(ask, |_| true, is_vouched).await) {
                return Err(operation.unavailable());
            }
        }
        // Once this node has synced past the commit, it must have this version or a later one.
        let keys: Vec<_> = commit.superseded_keys().cloned().collect();
        if !keys.is_empty() {
            self.refresh(Target::Keys(keys), Some(version)).await?;
        }
        Ok(())
    }

    async fn recall(&self, peer: NodeId, mut missing: &[Version]) -> Result<()> {
        while !missing.is_empty() {
            let operation = self.operation();
            let context = Context::new(&operation, &self.memory)?;
            let commits: Vec<Commit> = context
                .ask_one(peer, Ask::Recall(missing.to_vec()), TIMEOUT)
                .await?;
            let versions: Vec<_> = commits.iter().map(|commit| commit.stamp.version).collect();
            let rest = missing
                .strip_prefix(&versions[..])
                .filter(|_| !commits.is_empty());
            missing = rest.ok_or_else(|| operation.unavailable())?;
            let notary = context.notary();
            if notary.is_needed()
                && commits
                    .iter()
                    .any(|commit| notary.rows_of(commit).is_none())
            {
                context.accuse(peer, Fault::Forgery, None);
                return Err(operation.unavailable());
            }
            for commit in &commits {
                self.prepare_for(commit).await?;
            }
            self.upkeep::<()>(Upkeep::Learn(commits)).await?;
        }
        Ok(())
    }
}
