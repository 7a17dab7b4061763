//! What `status` shows of voting: progress, lag, convictions, and whom a blocked round awaits.

use std::time::Duration;

use quorate_engine::Result;

use super::catch_up::{self, CatchUp};
use super::fetch;
use super::outbox::Outbox;
use super::rounds::Rounds;
use super::sequencer::Sequencer;
use super::step_ext::StepExt;
use crate::ids::NodeId;
use crate::runtime::{Report, Severity, Step};
use crate::voting::batch::BatchId;

/// A round that has taken this long is reported.
const BLOCKED_TIMEOUT: Duration = Duration::from_secs(2);
const MAX_NAMED: usize = 3;
const EVICT: &str = "`quorate member evict NAME --authority DIR`";

/// The parts of the server that a report looks at.
pub(crate) struct Diagnosis<'a> {
    pub(crate) step: &'a Step,
    pub(crate) rounds: &'a Rounds,
    pub(crate) outbox: &'a Outbox,
    pub(crate) sequencer: &'a Sequencer,
    pub(crate) catch_up: &'a CatchUp,
}

impl Diagnosis<'_> {
    pub(crate) fn describe(&self, report: &mut Report) -> Result<()> {
        let (catalog, round) = (self.step.catalog(), self.rounds.ledger().round());
        report.gauge("voting_round", None, round);
        report.gauge(
            "voting_tolerance",
            None,
            self.rounds.trust(self.step).tolerance() as u64,
        );
        report.gauge("voting_pending", None, self.outbox.len() as u64);
        report.gauge(
            "gossip_log_events",
            None,
            self.rounds.log().event_count() as u64,
        );
        report.gauge("gossip_log_bytes", None, self.rounds.log().bytes() as u64);
        for member in self.step.other_members() {
            let lag = round.saturating_sub(self.rounds.peers().round(member));
            report.member_gauge("voting_lag", member, lag);
        }
        if let Some(leader) = self.sequencer.leader(self.rounds)
            && catalog.members.contains_key(&leader)
        {
            report.member_gauge("voting_sequencer", leader, 1);
        }
        self.describe_members(report);
        self.describe_self(report)?;
        self.describe_round(report);
        Ok(())
    }

    /// Why the next round is not decided, as a phrase about this node.
    pub(crate) fn obstacle(&self) -> String {
        let round = self.rounds.next_round();
        if let Some(notice) = self
            .rounds
            .evictions()
            .unfinished(self.rounds.ledger().round())
        {
            let evicted = self.names(notice.members.iter().copied());
            return format!("is frozen for the eviction of {evicted}");
        }
        if !self.rounds.counts_votes() || self.catch_up.is_behind() {
            return format!("is waiting for other members to attest round {round}");
        }
        let electorate = self.rounds.electorate();
        let voters = || electorate.voters();
        let own = self.rounds.tally().candidate(self.step.id);
        let others = || voters().filter(|&id| id != self.step.id);
        let unheard = match own.is_none() && self.rounds.is_connected() {
            true => self.names(others().filter(|&id| !self.has_answered(id))),
            false => self.names(others().filter(|&id| self.rounds.tally().candidate(id).is_none())),
        };
        let missing = fetch::missing_batches(self.rounds, self.sequencer);
        let is_missing = |id: &NodeId| {
            let candidate = self.rounds.tally().candidate(*id);
            candidate.is_some_and(|batch| missing.contains(&batch) || !self.is_votable(batch))
        };
        let withholding = self.names(others().filter(is_missing));
        let has_receipted = |holder| {
            let vote_of = |voter| self.rounds.tally().candidate_sequence(voter).unwrap_or(0);
            voters().all(|voter| self.rounds.log().receipted(holder, voter) >= vote_of(voter))
        };
        let unreceipted = self.names(others().filter(|&id| !has_receipted(id)));
        if !withholding.is_empty() {
            format!("cannot end round {round}: {withholding} voted for a batch that it cannot use")
        } else if !unheard.is_empty() {
            format!("cannot end round {round}, which awaits the vote of {unheard}")
        } else if !unreceipted.is_empty() {
            format!("cannot end round {round}, which awaits receipts from {unreceipted}")
        } else {
            let convicted = self.rounds.log().convictions().map(|proof| proof.culprit());
            let culprits =
                convicted.filter(|id| self.rounds.ledger().catalog().members.contains_key(id));
            let mut culprits = self.names(culprits);
            if culprits.is_empty() && !self.rounds.is_connected() {
                culprits = "votes that cannot be counted".into();
            } else if culprits.is_empty() {
                culprits = format!(
                    "the sequencer, {}",
                    self.names(self.sequencer.leader(self.rounds))
                );
            }
            format!("cannot end round {round}, which is blocked by {culprits}")
        }
    }

    fn has_answered(&self, member: NodeId) -> bool {
        self.sequencer.has_heard(member, self.rounds.next_round())
    }

    fn is_votable(&self, batch: BatchId) -> bool {
        self.rounds.tally().body(&batch).is_some()
    }

    fn describe_round(&self, report: &mut Report) {
        if self.rounds.stall().waited(self.step) < BLOCKED_TIMEOUT || !self.rounds.may_sign() {
            return;
        }
        let (severity, advice) = if self.rounds.evictions().frozen_for().is_some() {
            let advice = format!("if the eviction was interrupted, run {EVICT} again");
            (Severity::Danger, advice)
        } else if self.rounds.is_connected() {
            let advice = format!("start that member; if it is lost or lying, use {EVICT}");
            (Severity::Danger, advice)
        } else {
            let advice = format!("let the members meet; if one is lost or lying, use {EVICT}");
            (Severity::Note, advice)
        };
        report.finding(severity, self.obstacle(), advice);
    }

    fn describe_members(&self, report: &mut Report) {
        let catalog = self.step.catalog();
        for culprit in self.rounds.log().convictions().map(|proof| proof.culprit()) {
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
        for offender in self.rounds.tally().offenders() {
            let name = catalog.name_of(offender);
            let message =
                format!("refused a forged or unauthorised transaction that {name} proposed");
            let advice = format!("an honest member never does that; use {EVICT}");
            report.finding(Severity::Warning, message, advice);
        }
        let others = self.step.other_members().into_iter();
        let rivals = others.filter(|&id| self.rounds.peers().contradiction(id).is_some());
        let rivals = self.names(rivals.filter(|&id| !self.rounds.log().is_convicted(id)));
        if !rivals.is_empty() {
            let message = format!("has committed another order than {rivals}");
            let advice = "a member whose tolerance was too low rolls back by itself; evict one that does not";
            report.finding(Severity::Danger, message, advice);
        }
    }

    fn describe_self(&self, report: &mut Report) -> Result<()> {
        if self.rounds.log().has_lost_state() {
            let name = self.step.catalog().name_of(self.step.id);
            report.finding(
                Severity::Danger,
                "has lost state: it lacks events that it signed, so its folder is an older copy, \
                 and it no longer votes",
                format!("replace it with `quorate member replace {name} --out DIR`"),
            );
        } else if !self.rounds.ledger().has_state() || self.catch_up.is_copying() {
            let message = "is copying the catalog and the voting keyspaces from other members";
            report.finding(Severity::Note, message, "wait");
        }
        let undone = catch_up::undone(&self.step.storage)?;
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

    fn names(&self, members: impl IntoIterator<Item = NodeId>) -> String {
        self.step.catalog().list_of(members)
    }
}
