//! The cluster's state as an operator sees it. Its serialized form is that of `status --json`.

use std::collections::{BTreeMap, BTreeSet};

use serde::Serialize;

use super::{Concern, Health, Survey, findings, spare_nodes};
use crate::catalog::{Catalog, KeyspaceEntry, Standing, Style};
use crate::identity::date;
use crate::ids::NodeId;
use crate::policy::CheckedPolicy;
use crate::runtime::Gauge;

/// Whether the data is safe, and what to do.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Status {
    /// The worst of the concerns.
    pub health: Health,
    /// The worst first.
    pub concerns: Vec<Concern>,
    /// The start of the hash of the root's key.
    pub cluster: String,
    /// How many changes the catalog has had.
    pub epoch: u64,
    /// Which formats and rules the cluster uses. `Admin::upgrade` raises it.
    pub feature_level: u32,
    /// Whether members vote without first agreeing on an order.
    pub epidemic: bool,
    /// Whether no member is joining or leaving, and no keyspace is moving.
    pub settled: bool,
    /// In the order in which they were added.
    pub members: Vec<MemberStatus>,
    /// In the order in which they were created.
    pub keyspaces: Vec<KeyspaceStatus>,
    /// The names whose certificates no longer count.
    pub revoked: Vec<String>,
}

/// One member, in a [`Status`].
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct MemberStatus {
    /// A member that is being replaced has `~old` after its name.
    pub name: String,
    /// Where others reach it.
    pub address: String,
    /// Its share of the vote.
    pub weight: u64,
    /// `joining`, `active` or `leaving`.
    pub standing: &'static str,
    /// Whether it answered.
    pub up: bool,
    /// The epoch of its catalog, if it answered.
    pub epoch: Option<u64>,
    /// The day on which its certificate ends, if it answered.
    pub certificate_ends: Option<String>,
    /// The release of Quorate that it runs, such as `0.1.0`, if it answered.
    pub release: Option<String>,
    /// The highest feature level that it supports, if it answered.
    pub feature_level: Option<u32>,
    /// Its own figures, named as its metrics are but without `quorate_`.
    pub figures: BTreeMap<String, u64>,
}

/// One keyspace, in a [`Status`].
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct KeyspaceStatus {
    /// Its name.
    pub name: String,
    /// What it promises. It is serialized as one line of text.
    #[serde(serialize_with = "as_text")]
    pub policy: CheckedPolicy,
    /// The members that hold it.
    pub nodes: Vec<String>,
    /// The members that will hold it, while it moves.
    pub moving_to: Option<Vec<String>>,
    /// How many more nodes reads can lose. `None` if too few are up already.
    pub reads_can_lose: Option<usize>,
    /// How many more nodes writes can lose. `None` if too few are up already.
    pub writes_can_lose: Option<usize>,
    /// How many keys it has had, if it is secret.
    pub key_epoch: Option<u32>,
    /// Why it should be re-keyed, if it should.
    pub rekey_due: Option<String>,
    /// Each figure that nodes report of it, by node.
    pub figures: BTreeMap<String, BTreeMap<String, u64>>,
}

fn as_text<S: serde::Serializer>(policy: &CheckedPolicy, serializer: S) -> Result<S::Ok, S::Error> {
    serializer.collect_str(policy)
}

impl Survey {
    /// Draws conclusions from the answers.
    pub fn status(&self) -> Status {
        let catalog = &*self.catalog;
        let concerns = findings::concerns(self);
        Status {
            health: concerns
                .first()
                .map_or(Health::Healthy, |worst| worst.health),
            concerns,
            cluster: catalog.cluster.to_string(),
            epoch: catalog.epoch.0,
            feature_level: catalog.level().0,
            epidemic: catalog.style() == Style::Epidemic,
            settled: catalog.is_settled(),
            members: catalog
                .members
                .keys()
                .map(|&node| self.member(node))
                .collect(),
            keyspaces: catalog
                .keyspaces
                .values()
                .map(|entry| self.keyspace(entry))
                .collect(),
            revoked: catalog.revoked.iter().cloned().collect(),
        }
    }

    fn member(&self, node: NodeId) -> MemberStatus {
        let member = &self.catalog.members[&node];
        let report = self
            .answers
            .get(&node)
            .and_then(|answer| answer.as_ref().ok());
        let gauges = report.iter().flat_map(|status| &status.report.gauges);
        let own = gauges.filter(|gauge| gauge.keyspace.is_none());
        let figure = |gauge: &Gauge| match gauge.member {
            Some(other) => (
                format!("{}:{}", gauge.name, self.catalog.name_of(other)),
                gauge.value,
            ),
            None => (gauge.name.clone(), gauge.value),
        };
        let release = self.releases.get(&node);
        MemberStatus {
            name: self.catalog.name_of(node),
            address: member.address.clone(),
            weight: member.weight.0,
            standing: match member.standing {
                Standing::Joining(_) => "joining",
                Standing::Active => "active",
                Standing::Leaving => "leaving",
            },
            up: report.is_some(),
            epoch: report.map(|status| status.epoch.0),
            certificate_ends: report.map(|status| date(status.certificate_ends)),
            release: release.map(ToString::to_string),
            feature_level: release.map(|release| release.highest_level.0),
            figures: own.map(figure).collect(),
        }
    }

    fn keyspace(&self, entry: &KeyspaceEntry) -> KeyspaceStatus {
        let mut status = KeyspaceStatus::new(&self.catalog, entry, &self.up(), self.tolerance());
        for (node, answer) in self.reports() {
            let gauges = answer.report.gauges.iter();
            for gauge in gauges.filter(|gauge| gauge.keyspace == Some(entry.id)) {
                let by_node = status.figures.entry(gauge.name.clone()).or_default();
                by_node.insert(self.catalog.name_of(node), gauge.value);
            }
        }
        status
    }

    /// The tolerance of the median node, by which most of them commit.
    pub(super) fn tolerance(&self) -> usize {
        let gauges = self.reports().flat_map(|(_, status)| &status.report.gauges);
        let stated = gauges.filter(|gauge| gauge.name == "voting_tolerance");
        let mut tolerances: Vec<_> = stated.map(|gauge| gauge.value as usize).collect();
        tolerances.sort_unstable();
        let median = tolerances.get(tolerances.len() / 2).copied();
        median.unwrap_or_else(|| self.catalog.default_tolerance())
    }
}

impl KeyspaceStatus {
    /// The keyspace as the catalog has it, with every member taken to be up.
    #[doc(hidden)]
    pub fn planned(catalog: &Catalog, entry: &KeyspaceEntry) -> Self {
        let everyone = catalog.members.keys().copied().collect();
        Self::new(catalog, entry, &everyone, catalog.default_tolerance())
    }

    fn new(
        catalog: &Catalog,
        entry: &KeyspaceEntry,
        up: &BTreeSet<NodeId>,
        tolerance: usize,
    ) -> Self {
        let names = |nodes: &[NodeId]| nodes.iter().map(|&node| catalog.name_of(node)).collect();
        let (reads_can_lose, writes_can_lose) = spare_nodes(catalog, entry, up, tolerance);
        Self {
            name: entry.name.clone(),
            policy: entry.policy,
            nodes: names(&entry.nodes),
            moving_to: entry.moving_to.as_ref().map(|to| names(&to.nodes)),
            reads_can_lose,
            writes_can_lose,
            key_epoch: entry.is_secret().then(|| entry.keys.epoch().0),
            rekey_due: entry.keys.due().map(str::to_owned),
            figures: BTreeMap::new(),
        }
    }
}
