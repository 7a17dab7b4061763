//! What `status` says of a quorum keyspace on one node.

use std::time::Duration;

use bytes::Bytes;

use super::replica::Replica;

use crate::ids::NodeId;
use crate::quorum::message::Fault;
use crate::runtime::{Report, Severity};

const ACCUSATIONS_KEPT: Duration = Duration::from_secs(7 * 24 * 3600);
const STUCK_AFTER_MS: u64 = 10_000;

impl Replica<'_> {
    pub fn accuse(&mut self, accuser: &str, node: NodeId, fault: Fault, key: Option<Bytes>) {
        if !self.entry.involves(node) {
            return;
        }
        let report = (accuser.to_owned(), self.clock.now);
        self.ledger().accusations.insert((node, fault), report);
        if let Some(key) = key.filter(|_| node == self.id) {
            self.space.suspect(&key);
        }
    }

    pub fn report(&self, report: &mut Report) {
        let catalog = self.notary.catalog;
        let (name, space, ledger) = (&self.entry.name, &self.space, &self.space.ledger);
        let compared = space.progress.pages_compared;
        for (gauge, value) in [
            ("stored_bytes", ledger.stored_bytes),
            ("keys_short_of_pieces", ledger.short_rows),
            ("keys_awaiting_collection", ledger.due_rows),
            ("undecided_writes", space.intents.len() as u64),
            ("repair_pages_compared", compared.unwrap_or(0)),
            ("damaged_records_found", space.damage_found),
        ] {
            report.gauge(gauge, Some(self.entry.id), value);
        }
        let no_action = "nothing, while the figure changes";
        if let Some(pages) = compared {
            let message =
                format!("is catching up with keyspace {name}: {pages} pages of keys compared");
            report.finding(Severity::Note, message, no_action);
        }
        if ledger.short_rows > 0 {
            let message = format!(
                "is fetching its pieces of {} keys of keyspace {name}",
                ledger.short_rows
            );
            report.finding(Severity::Note, message, no_action);
        }
        for &node in &space.progress.behind {
            let node = catalog.name_of(node);
            let message = format!("keyspace {name} is short of pieces: {node} lacks recent writes");
            let advice = format!(
                "start {node}, or use `quorate member replace {node}`; until then, deletes and whole values are kept"
            );
            report.finding(Severity::Warning, message, advice);
        }
        for &node in &space.progress.awaited {
            let node = catalog.name_of(node);
            let message = format!(
                "the move of keyspace {name} needs a write quorum of its old nodes, and {node} is silent"
            );
            let advice = format!(
                "start {node}; if it is gone for good, make sure that it stays stopped and use `quorate member evict {node}`"
            );
            report.finding(Severity::Warning, message, advice);
        }
        if space.damage_found > 0 {
            let message = format!(
                "found {} damaged records in keyspace {name}, and mends them from its peers",
                space.damage_found
            );
            report.finding(
                Severity::Warning,
                message,
                "check its disk, and replace the member if more turn up",
            );
        }
        let mut intents = space.intents.values();
        if intents.any(|pending| pending.describe(self.clock).age_ms > STUCK_AFTER_MS) {
            let message = format!("holds an unfinished write to keyspace {name}");
            let advice = match self.notary.is_needed() {
                true => {
                    "with a write quorum running, read any key of the keyspace: clients finish such writes"
                }
                false => "start enough nodes for a write quorum",
            };
            report.finding(Severity::Warning, message, advice);
        }
        for (&(node, fault), (accuser, when)) in &ledger.accusations {
            if self.entry.involves(node) && self.clock.now.since(*when) < ACCUSATIONS_KEPT {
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
