//! What `status` says of a quorum keyspace on one node.

use std::collections::BTreeMap;
use std::time::Duration;

use super::intents::Intents;
use super::parts::Parts;
use super::rows::Rows;
use crate::ids::{NodeId, Time};
use crate::quorum::message::{Fault, RepairProgress};
use crate::quorum::server::scope::Scope;
use crate::quorum::server::tables::ReplicaMeta;
use crate::runtime::{Report, Severity};

const ACCUSATIONS_KEPT: Duration = Duration::from_secs(7 * 24 * 3600);
const STUCK_AFTER_MS: u64 = 10_000;

#[derive(Default)]
pub(crate) struct ReplicaHealth {
    /// Who last reported each fault of each node, and when.
    accusations: BTreeMap<(NodeId, Fault), (String, Time)>,
    progress: RepairProgress,
}

impl ReplicaHealth {
    pub(super) fn open(meta: &ReplicaMeta) -> Self {
        Self {
            accusations: meta.accusations.clone(),
            progress: RepairProgress::default(),
        }
    }

    pub(super) fn save_to(&self, meta: &mut ReplicaMeta) {
        meta.accusations.clone_from(&self.accusations);
    }

    pub(crate) fn accuse(&mut self, scope: &mut Scope, accuser: &str, node: NodeId, fault: Fault) {
        let report = (accuser.to_owned(), scope.clock.now);
        self.accusations.insert((node, fault), report);
        scope.meta_changed = true;
    }

    pub(crate) fn set_progress(&mut self, progress: RepairProgress) {
        self.progress = progress;
    }

    pub(super) fn report(
        &self,
        scope: &Scope,
        rows: &Rows,
        parts: &Parts,
        intents: &Intents,
        report: &mut Report,
    ) {
        let (catalog, name) = (scope.catalog, &scope.entry.name);
        let (lacking_part, damaged) = (rows.lacking_part(), rows.damage.records_found());
        let compared = self.progress.pages_compared;
        for (gauge, value) in [
            ("stored_bytes", parts.stored_bytes()),
            ("keys_short_of_pieces", lacking_part),
            ("keys_awaiting_collection", rows.awaiting_gc()),
            ("undecided_writes", intents.len() as u64),
            ("repair_pages_compared", compared.unwrap_or(0)),
            ("damaged_records_found", damaged),
        ] {
            report.gauge(gauge, Some(scope.entry.id), value);
        }
        let no_action = "nothing, while the figure changes";
        if let Some(pages) = compared {
            let message =
                format!("is catching up with keyspace {name}: {pages} pages of keys compared");
            report.finding(Severity::Note, message, no_action);
        }
        if lacking_part > 0 {
            let message =
                format!("is fetching its pieces of {lacking_part} keys of keyspace {name}");
            report.finding(Severity::Note, message, no_action);
        }
        for &node in &self.progress.behind {
            let node = catalog.name_of(node);
            let message = format!("keyspace {name} is short of pieces: {node} lacks recent writes");
            let advice = format!(
                "start {node}, or use `quorate member replace {node}`; until then, deletes and whole values are kept"
            );
            report.finding(Severity::Warning, message, advice);
        }
        for &node in &self.progress.awaited {
            let node = catalog.name_of(node);
            let message = format!(
                "the move of keyspace {name} needs a write quorum of its old nodes, and {node} is silent"
            );
            let advice = format!(
                "start {node}; if it is gone for good, make sure that it stays stopped and use `quorate member evict {node}`"
            );
            report.finding(Severity::Warning, message, advice);
        }
        if damaged > 0 {
            let message = format!(
                "found {damaged} damaged records in keyspace {name}, and mends them from its peers"
            );
            report.finding(
                Severity::Warning,
                message,
                "check its disk, and replace the member if more turn up",
            );
        }
        let mut undecided = intents.undecided(scope.clock);
        if undecided.any(|intent| intent.age_ms > STUCK_AFTER_MS) {
            let message = format!("holds an unfinished write to keyspace {name}");
            let advice = match scope.is_byzantine() {
                true => {
                    "with a write quorum running, read any key of the keyspace: clients finish such writes"
                }
                false => "start enough nodes for a write quorum",
            };
            report.finding(Severity::Warning, message, advice);
        }
        self.report_accusations(scope, report);
    }

    fn report_accusations(&self, scope: &Scope, report: &mut Report) {
        let (catalog, name) = (scope.catalog, &scope.entry.name);
        for (&(node, fault), (accuser, when)) in &self.accusations {
            if scope.entry.involves(node) && scope.clock.now.since(*when) < ACCUSATIONS_KEPT {
                let node = catalog.name_of(node);
                let what = match fault {
                    Fault::WrongPiece => "a wrong piece",
                    Fault::Forgery => "a record that no client signed",
                    Fault::Rollback => "an older state than it had before",
                };
                let message =
                    format!("{accuser} reports that {node} showed {what} in keyspace {name}");
                let advice = format!(
                    "its disk is failing or was tampered with; use `quorate member replace {node}`"
                );
                report.finding(Severity::Danger, message, advice);
            }
        }
    }
}
