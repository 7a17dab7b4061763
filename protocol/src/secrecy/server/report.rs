//! What a node tells `status` about keys and shares.

use std::collections::BTreeMap;

use crate::catalog::{Catalog, KeyspaceEntry};
use crate::ids::{KeyEpoch, KeyspaceId, NodeId};
use crate::runtime::{Report, Severity, Step};

/// Says whether the keyspace needs a re-key.
pub(super) fn report_key(entry: &KeyspaceEntry, report: &mut Report) {
    let (name, keys) = (&entry.name, &entry.keys);
    let rekey = format!("run `quorate keyspace rekey {name}`");
    report.gauge("key_epoch", Some(entry.id), keys.epoch().0.into());
    if keys.current().is_none() {
        let message = format!("keyspace {name} has no key yet, and cannot be used");
        report.finding(Severity::Warning, message, rekey);
    } else if let Some(reason) = keys.due() {
        let message = format!("keyspace {name} is due for a re-key: {reason}");
        report.finding(Severity::Warning, message, rekey);
    } else if keys.is_rekeying() {
        let message = format!("a re-key of keyspace {name} has not finished");
        let advice = format!("unless one is running, {rekey} once all its nodes are up");
        report.finding(Severity::Note, message, advice);
    }
}

pub(super) fn report_own_shares(
    step: &Step,
    entry: &KeyspaceEntry,
    holds_all: bool,
    report: &mut Report,
) {
    report.gauge("share_missing", Some(entry.id), (!holds_all).into());
    if !holds_all {
        let (own, name) = (step.catalog().name_of(step.id), &entry.name);
        let message = format!("{own} lacks its share of the key of keyspace {name}");
        let advice = "the next client that reads or writes a value there gives it one";
        report.finding(Severity::Warning, message, advice);
    }
}

/// The nodes that were found with a bad share of a current key, since this node started.
#[derive(Default)]
pub(super) struct BadShares(BTreeMap<(KeyspaceId, NodeId), BadShare>);

struct BadShare {
    key_epoch: KeyEpoch,
    /// The client that complained, or `None` if this node found its own share damaged.
    witness: Option<String>,
}

impl BadShares {
    pub(super) fn note_own_damage(&mut self, entry: &KeyspaceEntry, own: NodeId) {
        let found = BadShare {
            key_epoch: entry.keys.epoch(),
            witness: None,
        };
        if self.0.insert((entry.id, own), found).is_none() {
            tracing::warn!("this node's share of keyspace {} is damaged", entry.name);
        }
    }

    /// Keeps the first complaint about each holder, so that clients cannot fill the memory.
    pub(super) fn note_complaint(&mut self, entry: &KeyspaceEntry, accused: NodeId, witness: &str) {
        if entry.keys.seat_of(accused).is_some() {
            self.0.entry((entry.id, accused)).or_insert(BadShare {
                key_epoch: entry.keys.epoch(),
                witness: Some(witness.into()),
            });
        }
    }

    /// Forgets the shares of keys that have been replaced.
    pub(super) fn prune(&mut self, catalog: &Catalog) {
        self.0.retain(|(keyspace, _), bad| {
            let entry = catalog.keyspaces.get(keyspace);
            entry.is_some_and(|entry| entry.keys.epoch() == bad.key_epoch)
        });
    }

    pub(super) fn report(&self, catalog: &Catalog, entry: &KeyspaceEntry, report: &mut Report) {
        let name = &entry.name;
        let of_keyspace = (entry.id, NodeId(0))..=(entry.id, NodeId(u32::MAX));
        for (&(_, node), bad) in self.0.range(of_keyspace) {
            let node = catalog.name_of(node);
            let message = match &bad.witness {
                Some(client) => format!("{client} says that {node} gave a false share of {name}"),
                None => format!("{node} found its share of keyspace {name} damaged"),
            };
            let advice = format!(
                "check the disk of {node}; if it was tampered with, replace it and then re-key"
            );
            report.finding(Severity::Warning, message, advice);
        }
    }
}
