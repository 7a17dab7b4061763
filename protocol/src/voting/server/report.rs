//! What `status` shows of voting: progress, lag, convictions, and whom a blocked round awaits.

use std::time::Duration;

use quorate_engine::Result;

use super::Server;
use crate::ids::NodeId;
use crate::runtime::{Report, Severity, Step};
use crate::voting::batch::BatchId;

/// A round that has taken this long is reported.
const BLOCKED: Duration = Duration::from_secs(2);
const MAX_NAMED: usize = 3;
const EVICT: &str = "`quorate member evict NAME --authority DIR`";

impl Server {
    pub(super) fn describe(&self, step: &Step, report: &mut Report) -> Result<()> {
        let (catalog, round) = (step.catalog(), self.ledger.round());
        report.gauge("voting_round", None, round);
        report.gauge("voting_tolerance", None, self.tolerance(step) as u64);
        report.gauge("voting_pending", None, self.outbox.len() as u64);
        report.gauge("gossip_log_events", None, self.log.event_count() as u64);
        report.gauge("gossip_log_bytes", None, self.log.bytes() as u64);
        for member in self.other_members(step) {
            let lag = round.saturating_sub(self.peers.round(member));
            report.member_gauge("voting_lag", member, lag);
        }
        if self.is_connected() && catalog.members.contains_key(&self.sequencer.ballot().node) {
            report.member_gauge("voting_sequencer", self.sequencer.ballot().node, 1);
        }
        self.describe_members(step, report);
        self.describe_self(step, report)?;
        self.describe_round(step, report);
        Ok(())
    }

    /// Why the next round is not decided, as a phrase about this node.
    pub(super) fn obstacle(&self, step: &Step) -> String {
        let round = self.ledger.round() + 1;
        if let Some(notice) = self.evictions.unfinished(self.ledger.round()) {
            let evicted = names(step, notice.members.iter().copied());
            return format!("is frozen for the eviction of {evicted}");
        }
        if !self.counts_votes() || self.catch_up.is_behind() {
            return format!("is waiting for other members to attest round {round}");
        }
        let electorate = self.electorate();
        let voters = || electorate.weights.keys().copied();
        let own = self.tally.candidate(self.me);
        let others = || voters().filter(|&id| id != self.me);
        let unheard = match own.is_none() && self.is_connected() {
            true => names(step, others().filter(|&id| !self.has_answered(id))),
            false => names(
                step,
                others().filter(|&id| self.tally.candidate(id).is_none()),
            ),
        };
        let missing = self.missing_batches();
        let is_missing = |id: &NodeId| {
            let candidate = self.tally.candidate(*id);
            candidate.is_some_and(|batch| missing.contains(&batch) || !self.is_votable(batch))
        };
        let withholding = names(step, others().filter(is_missing));
        let has_receipted = |holder| {
            let vote_of = |voter| self.tally.candidate_sequence(voter).unwrap_or(0);
            voters().all(|voter| self.log.receipted(holder, voter) >= vote_of(voter))
        };
        let unreceipted = names(step, others().filter(|&id| !has_receipted(id)));
        if !withholding.is_empty() {
            format!("cannot end round {round}: {withholding} voted for a batch that it cannot use")
        } else if !unheard.is_empty() {
            format!("cannot end round {round}, which awaits the vote of {unheard}")
        } else if !unreceipted.is_empty() {
            format!("cannot end round {round}, which awaits receipts from {unreceipted}")
        } else {
            let convicted = self.log.convictions().map(|proof| proof.culprit());
            let culprits = convicted.filter(|id| self.ledger.catalog().members.contains_key(id));
            let mut culprits = names(step, culprits);
            if culprits.is_empty() && !self.is_connected() {
                culprits = "votes that cannot be counted".into();
            } else if culprits.is_empty() {
                culprits = format!(
                    "the sequencer, {}",
                    names(step, [self.sequencer.ballot().node])
                );
            }
            format!("cannot end round {round}, which is blocked by {culprits}")
        }
    }

    fn has_answered(&self, member: NodeId) -> bool {
        self.sequencer.has_heard(member, self.ledger.round() + 1)
    }

    fn is_votable(&self, batch: BatchId) -> bool {
        self.tally.body(&batch).is_some()
    }

    fn describe_round(&self, step: &Step, report: &mut Report) {
        if self.timers.waited(step) < BLOCKED || !self.may_sign() {
            return;
        }
        let (severity, advice) = if self.evictions.frozen_for().is_some() {
            let advice = format!("if the eviction was interrupted, run {EVICT} again");
            (Severity::Danger, advice)
        } else if self.is_connected() {
            let advice = format!("start that member; if it is lost or lying, use {EVICT}");
            (Severity::Danger, advice)
        } else {
            let advice = format!("let the members meet; if one is lost or lying, use {EVICT}");
            (Severity::Note, advice)
        };
        report.finding(severity, self.obstacle(step), advice);
    }

    fn describe_members(&self, step: &Step, report: &mut Report) {
        let catalog = step.catalog();
        for culprit in self.log.convictions().map(|proof| proof.culprit()) {
            let name = catalog.name_of(culprit);
            report.member_gauge("voting_convicted", culprit, 1);
            let message = format!("has proof that {name} signed two histories");
            let (severity, state) = match catalog.members.contains_key(&culprit) {
                true => (Severity::Warning, "its removal is up for a vote"),
                false => (Severity::Note, "it has been removed"),
            };
            let advice = "it lied, or was started from an old copy of its folder; replace it";
            report.finding(severity, format!("{message}; {state}"), advice);
        }
        for &offender in &self.tally.offenders {
            let name = catalog.name_of(offender);
            let message =
                format!("refused a forged or unauthorised transaction that {name} proposed");
            let advice = format!("an honest member never does that; use {EVICT}");
            report.finding(Severity::Warning, message, advice);
        }
        let others = self.other_members(step).into_iter();
        let rivals = others.filter(|&id| self.peers.contradiction(id).is_some());
        let rivals = names(step, rivals.filter(|&id| !self.log.is_convicted(id)));
        if !rivals.is_empty() {
            let message = format!("has committed another order than {rivals}");
            let advice = "a member whose tolerance was too low rolls back by itself; evict one that does not";
            report.finding(Severity::Danger, message, advice);
        }
    }

    fn describe_self(&self, step: &Step, report: &mut Report) -> Result<()> {
        if self.log.has_lost_state() {
            let name = step.catalog().name_of(self.me);
            report.finding(
                Severity::Danger,
                "has lost state: it lacks events that it signed, so its folder is an older copy, \
                 and it no longer votes",
                format!("replace it with `quorate member replace {name} --out DIR`"),
            );
        } else if !self.ledger.has_state() || self.catch_up.is_copying() {
            let message = "is copying the catalog and the voting keyspaces from other members";
            report.finding(Severity::Note, message, "wait");
        }
        let undone = Self::undone(step)?;
        if !undone.is_empty() {
            report.gauge("voting_undone", None, undone.len() as u64);
            let latest = undone.iter().rev().take(MAX_NAMED);
            let latest: Vec<_> = latest.map(ToString::to_string).collect();
            let (count, latest) = (undone.len(), latest.join(", "));
            report.finding(
                Severity::Warning,
                format!("rolled back {count} submissions that it had wrongly committed: {latest}"),
                "more members lied than it allowed for; raise `serve --tolerance`",
            );
        }
        Ok(())
    }
}

fn names(step: &Step, members: impl IntoIterator<Item = NodeId>) -> String {
    step.catalog().list_of(members)
}
