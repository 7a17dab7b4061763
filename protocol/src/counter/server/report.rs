//! What a node tells `status` about its counters.

use std::collections::BTreeSet;

use super::store::Usage;
use crate::catalog::{Catalog, KeyspaceEntry};
use crate::counter::record::nodes_fold;
use crate::ids::{KeyspaceId, NodeId};
use crate::runtime::{Report, Severity};

/// `status` speaks up when a keyspace that only readers can fold has this many subtotals.
const MANY_SUBTOTALS: u64 = 100_000;

pub(super) fn report_usage(entry: &KeyspaceEntry, usage: Usage, report: &mut Report) {
    // Metric names are public, and this one calls a subtotal a lane.
    report.gauge("counter_lanes", Some(entry.id), usage.subtotals);
    report.gauge("stored_bytes", Some(entry.id), usage.size_bytes);
    if usage.subtotals >= MANY_SUBTOTALS && !nodes_fold(entry) {
        let name = &entry.name;
        let message = format!("keyspace {name} has many additions that no reader has folded");
        let advice = format!("read its counters now and then: `quorate scan --keyspace {name}`");
        report.finding(Severity::Note, message, advice);
    }
}

/// The peers that have served this node forged records since it started.
#[derive(Default)]
pub(super) struct Forgers(BTreeSet<(KeyspaceId, NodeId)>);

impl Forgers {
    pub(super) fn insert(&mut self, keyspace: KeyspaceId, node: NodeId) {
        self.0.insert((keyspace, node));
    }

    /// Forgets those that no longer hold the keyspace.
    pub(super) fn prune(&mut self, catalog: &Catalog) {
        self.0.retain(|(keyspace, node)| {
            let entry = catalog.keyspaces.get(keyspace);
            entry.is_some_and(|entry| entry.involves(*node))
        });
    }

    pub(super) fn report(&self, catalog: &Catalog, report: &mut Report) {
        for (keyspace, node) in &self.0 {
            if let (Some(entry), Some(member)) =
                (catalog.keyspaces.get(keyspace), catalog.members.get(node))
            {
                let (keyspace, node) = (&entry.name, &member.name);
                let message =
                    format!("{node} served forged counter records of keyspace {keyspace}");
                let advice = format!("replace it with `quorate member replace {node}`");
                report.finding(Severity::Danger, message, advice);
            }
        }
    }
}
