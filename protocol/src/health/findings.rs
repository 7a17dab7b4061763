//! From the members' answers to a list of concerns, each with what to do about it.
//!
//! A node knows only its own troubles. What is found here needs the view from outside: who is
//! down, what that stops, and whose clock is wrong.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::time::Duration;

use serde::Serialize;

use super::{Survey, spare_nodes};
use crate::catalog::{KeyspaceEntry, Member, Standing, Style};
use crate::identity::{DAY, date};
use crate::ids::Time;
use crate::node::{NodeStatus, Release};
use crate::runtime::{Finding, Refusal, Severity};

/// How long before its end a certificate is warned of.
const EXPIRY_WARNING: Duration = Duration::from_secs(30 * DAY.as_secs());
const TOLERATED_SKEW: Duration = Duration::from_secs(300);

/// How much attention something needs, from none to the most.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Health {
    /// Nothing is amiss.
    Healthy,
    /// Work is under way and needs nobody.
    Busy,
    /// Everything works, with less margin than it should have.
    Degraded,
    /// Data or progress is at risk now.
    AtRisk,
}

/// Something that an operator should know.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Concern {
    /// How urgent it is.
    pub health: Health,
    /// The members that report it. Empty if it was seen from outside.
    pub reported_by: Vec<String>,
    /// What is the matter.
    pub message: String,
    /// What to do about it.
    pub advice: String,
}

/// The worst first.
pub(super) fn concerns(survey: &Survey) -> Vec<Concern> {
    let mut assessment = Assessment {
        survey,
        concerns: Vec::new(),
    };
    for (&node, member) in &survey.catalog.members {
        let name = &survey.catalog.name_of(node);
        match survey.answers.get(&node) {
            Some(Ok(status)) => assessment.running_member(name, member, status),
            Some(Err(why)) => assessment.silent_member(name, member, why),
            None => assessment.silent_member(name, member, &Refusal::Lost),
        }
        if let Some(release) = survey.releases.get(&node) {
            assessment.release(name, release);
        }
    }
    assessment.vote();
    survey
        .catalog
        .keyspaces
        .values()
        .for_each(|entry| assessment.keyspace(entry));
    assessment.certificate(&survey.asker.name, survey.asker.not_after);
    assessment.own_findings();
    assessment
        .concerns
        .sort_by_key(|concern| Reverse(concern.health));
    assessment.concerns
}

struct Assessment<'a> {
    survey: &'a Survey,
    concerns: Vec<Concern>,
}

impl Assessment<'_> {
    fn raise(&mut self, health: Health, message: String, advice: impl Into<String>) {
        self.concerns.push(Concern {
            health,
            reported_by: Vec::new(),
            message,
            advice: advice.into(),
        });
    }

    fn silent_member(&mut self, name: &str, member: &Member, why: &Refusal) {
        let address = &member.address;
        match member.standing {
            Standing::Joining(_) => self.raise(
                Health::Degraded,
                format!("{name} has been added, and has yet to answer at {address} ({why})"),
                format!("start it with `quorate serve`, or use `quorate member remove {name}`"),
            ),
            Standing::Active => self.raise(
                Health::Degraded,
                format!("{name} is down or unreachable at {address} ({why})"),
                format!(
                    "start it; if its disk is lost, use `quorate member replace {name} --out DIR`"
                ),
            ),
            Standing::Leaving => self.raise(
                Health::Busy,
                format!("{name} is leaving, and does not answer at {address}"),
                format!("nothing, unless a move cannot finish: then start it, or use `quorate member evict {name}`"),
            ),
        }
    }

    fn running_member(&mut self, name: &str, member: &Member, status: &NodeStatus) {
        match member.standing {
            Standing::Joining(_) => self.raise(Health::Busy, format!("{name} is joining"), "wait"),
            Standing::Leaving => self.raise(
                Health::Busy,
                format!("{name} is leaving, and handing over its data"),
                "keep it running until it is no longer listed",
            ),
            Standing::Active => self.certificate(name, status.certificate_ends),
        }
        let behind = self.survey.catalog.epoch.0.saturating_sub(status.epoch.0);
        if behind > 0 {
            let message = format!("{name} has yet to learn of {behind} of the catalog's changes");
            self.raise(
                Health::Busy,
                message,
                "wait; if it lasts, check that it reaches its peers",
            );
        }
        let (slow, fast) = (
            self.survey.began.since(status.now),
            status.now.since(self.survey.ended),
        );
        if slow.max(fast) > TOLERATED_SKEW {
            let (minutes, way) = (
                slow.max(fast).as_secs() / 60,
                if slow > fast { "behind" } else { "ahead of" },
            );
            let message = format!("the clock of {name} is {minutes} minutes {way} this machine's");
            self.raise(
                Health::Degraded,
                message,
                "set the clocks right: certificates expire by them",
            );
        }
    }

    fn release(&mut self, name: &str, release: &Release) {
        let level = self.survey.catalog.level();
        if release.highest_level < level {
            self.raise(
                Health::Degraded,
                format!("{name} runs release {release}, which does not support the cluster's feature level {level}"),
                "restart it with a newer release",
            );
        }
    }

    fn certificate(&mut self, name: &str, ends: Time) {
        let left = ends.since(self.survey.ended);
        if left < EXPIRY_WARNING {
            let health = if left < DAY {
                Health::AtRisk
            } else {
                Health::Degraded
            };
            let verb = if left.is_zero() { "expired" } else { "expires" };
            let message = format!("the certificate of {name} {verb} on {}", date(ends));
            self.raise(health, message, format!("use `quorate cert renew {name}`"));
        }
    }

    fn vote(&mut self) {
        if self.survey.can_vote() {
            return;
        }
        let (catalog, up) = (&self.survey.catalog, self.survey.up());
        let down = catalog.list_of(
            catalog
                .voters()
                .map(|(node, _)| node)
                .filter(|node| !up.contains(node)),
        );
        self.raise(
            Health::AtRisk,
            "too little of the vote is up to change members, keyspaces or voting data".into(),
            format!("start {down}; for one that is lost for good, use `quorate member evict`"),
        );
    }

    fn keyspace(&mut self, entry: &KeyspaceEntry) {
        let (catalog, up, name) = (&self.survey.catalog, self.survey.up(), &entry.name);
        let stopped = match spare_nodes(catalog, entry, &up, self.survey.tolerance()) {
            (None, None) => Some("neither be read nor written"),
            (None, Some(_)) => Some("be written but not read"),
            (Some(_), None) if entry.is_voting() && catalog.style() == Style::Epidemic => None,
            (Some(_), None) => Some("be read but not written"),
            (Some(_), Some(_)) => None,
        };
        if let Some(stopped) = stopped {
            let down = catalog.list_of(
                entry
                    .all_nodes()
                    .into_iter()
                    .filter(|node| !up.contains(node)),
            );
            let message = format!("keyspace {name} can {stopped}: too few of its nodes are up");
            self.raise(Health::AtRisk, message, format!("start {down}"));
        }
        for gone in entry
            .destination()
            .iter()
            .filter(|node| !catalog.members.contains_key(node))
        {
            let gone = catalog.name_of(*gone);
            self.raise(
                Health::Degraded,
                format!("keyspace {name} is a node short since {gone} was evicted"),
                format!("use `quorate member replace {gone} --out DIR`, or `quorate keyspace move {name}`"),
            );
        }
        if let Some(to) = &entry.moving_to {
            let awaited =
                catalog.list_of(to.nodes.iter().copied().filter(|&node| entry.awaits(node)));
            let message = format!("keyspace {name} is moving, and waits for {awaited} to catch up");
            self.raise(
                Health::Busy,
                message,
                "`quorate status --wait` returns when it has moved",
            );
        }
    }

    /// What the nodes say of themselves, with equal findings told once.
    fn own_findings(&mut self) {
        let mut merged: BTreeMap<&Finding, Vec<String>> = BTreeMap::new();
        for (node, status) in self.survey.reports() {
            for finding in &status.report.findings {
                merged
                    .entry(finding)
                    .or_default()
                    .push(self.survey.catalog.name_of(node));
            }
        }
        self.concerns
            .extend(merged.into_iter().map(|(finding, reported_by)| Concern {
                health: match finding.severity {
                    Severity::Note => Health::Busy,
                    Severity::Warning => Health::Degraded,
                    Severity::Danger => Health::AtRisk,
                },
                reported_by,
                message: finding.message.clone(),
                advice: finding.advice.clone(),
            }));
    }
}
