//! Anti-entropy over recent commits, from peers' journals. Only versions travel, unless one is
//! missing.

use quorate_engine::Result;

use super::local::{LocalReplica, TIMEOUT};
use super::repair::repair_keys;
use crate::ids::NodeId;
use crate::quorum::client::attempt::Attempt;
use crate::quorum::client::replies::Replies;
use crate::quorum::message::{
    AcceptorState, Fault, GetCommits, Inquire, Learn, ListJournal, ReplicaStatus,
};
use crate::quorum::outcome::Commit;
use crate::quorum::version::Version;

/// Raises one watermark by copying the journals of a set of witnesses.
#[derive(Default)]
pub(super) struct JournalFollower {
    /// The goal of a pass that failed. Keeping it gives more nodes the time to get there.
    unmet_goal: Option<Version>,
}

impl JournalFollower {
    /// Learns every commit from `from` up to the `bound` that a set of witnesses has reached.
    /// Returns how far this node has got.
    pub(super) async fn follow(
        &mut self,
        local: &LocalReplica,
        attempt: &Attempt<'_>,
        statuses: &Replies<ReplicaStatus>,
        bound: fn(&ReplicaStatus) -> Version,
        from: Version,
    ) -> Version {
        let quorums = attempt.quorums();
        let to = (self.unmet_goal.take().filter(|&goal| goal > from))
            .unwrap_or_else(|| statuses.highest_reached(bound, |set| quorums.are_witnesses(set)));
        if to <= from {
            return from;
        }
        let mut copied = Vec::new();
        for node in local.link.by_preference(&attempt.entry.nodes) {
            if statuses.get(node).is_some_and(|status| bound(status) >= to)
                && (node == local.node || copy_journal(local, node, from, to).await.is_ok())
            {
                copied.push(node);
            }
            if quorums.are_witnesses(|node| copied.contains(&node)) {
                return to;
            }
        }
        self.unmet_goal = Some(to);
        from
    }
}

async fn copy_journal(
    local: &LocalReplica,
    peer: NodeId,
    mut from: Version,
    to: Version,
) -> Result<()> {
    loop {
        let operation = local.operation();
        let request = local.attempt(&operation)?.request(ListJournal { from, to });
        let theirs = operation.call(peer, request).await?;
        let is_in_order = |versions: &Vec<Version>| {
            versions.is_sorted_by(|one, next| one < next)
                && versions.iter().all(|version| (from..to).contains(version))
        };
        let versions = theirs.versions.filter(is_in_order);
        let mut missing = versions.ok_or_else(|| operation.unavailable())?;
        let Some(&last) = missing.last() else {
            return Ok(());
        };
        let own = local.call(ListJournal {
            from,
            to: last.next(),
        });
        let own = own.await?.versions.unwrap_or_default();
        missing.retain(|version| own.binary_search(version).is_err());
        copy_commits(local, peer, &missing).await?;
        if !theirs.truncated {
            return Ok(());
        }
        if last == from {
            return Err(operation.unavailable());
        }
        from = last;
    }
}

async fn copy_commits(local: &LocalReplica, peer: NodeId, mut missing: &[Version]) -> Result<()> {
    while !missing.is_empty() {
        let operation = local.operation();
        let attempt = local.attempt(&operation)?;
        let request = attempt.request(GetCommits(missing.to_vec()));
        let commits = operation.call_allowing(peer, request, TIMEOUT).await?;
        let versions: Vec<_> = commits.iter().map(|commit| commit.stamp.version).collect();
        let rest = missing.strip_prefix(&versions[..]);
        let rest = rest.filter(|_| !commits.is_empty());
        missing = rest.ok_or_else(|| operation.unavailable())?;
        let is_forged = |commit| attempt.verifier().rows_of(commit).is_none();
        if attempt.is_byzantine() && commits.iter().any(is_forged) {
            attempt.accuse(peer, Fault::Forgery, None);
            return Err(operation.unavailable());
        }
        for commit in &commits {
            confirm_if_revoked(local, commit).await?;
            // Once this node has synced past the commit, it must have this version or a later one.
            let keys: Vec<_> = commit.superseded_keys().cloned().collect();
            if !keys.is_empty() {
                repair_keys(local, keys, Some(commit.stamp.version)).await?;
            }
        }
        local.maintain(Learn(commits)).await?;
    }
    Ok(())
}

/// Fails for a revoked writer's commit, unless an honest node knows of it.
async fn confirm_if_revoked(local: &LocalReplica, commit: &Commit) -> Result<()> {
    let operation = local.operation();
    let attempt = local.attempt(&operation)?;
    if !attempt.verifier().is_revoked(commit.stamp.signed.as_ref()) {
        return Ok(());
    }
    let knows = |state: &AcceptorState| {
        matches!(
            state,
            AcceptorState::Decided(_) | AcceptorState::Open { holds: true, .. }
        )
    };
    let is_vouched =
        |states: &Replies<AcceptorState>| attempt.quorums().can_vouch(states.who(knows));
    let request = Inquire {
        version: commit.stamp.version,
        ballot: None,
        show_intent: false,
    };
    if !is_vouched(&attempt.poll(request, |_| true, is_vouched).await) {
        return Err(operation.unavailable());
    }
    Ok(())
}
