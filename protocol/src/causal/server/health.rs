//! What a node reports of one keyspace.

use std::time::Duration;

use super::replica::Replica;
use crate::causal::show;
use crate::runtime::{Report, Severity, Step};

/// A peer's write that is held for this long will not be released by what is under way.
const STUCK_AFTER: Duration = Duration::from_secs(30);

impl Replica {
    pub fn report(&self, step: &Step, report: &mut Report) {
        let (catalog, name) = (step.catalog(), &self.entry.name);
        let (keyspace, store) = (Some(self.entry.id), &self.state.store);
        report.gauge("stored_bytes", keyspace, store.bytes);
        report.gauge("stored_versions", keyspace, store.versions);
        report.gauge("batches_held_back", keyspace, self.held.len() as u64);
        for writer in self.state.equivocators.difference(&catalog.revoked) {
            report.finding(
                Severity::Warning,
                format!("{writer} signed two values with one timestamp in keyspace {name}"),
                format!("shut it out with `quorate cert revoke {writer}`"),
            );
        }
        for (&node, peer) in &self.peers {
            let member = catalog.name_of(node);
            if peer.forged {
                report.finding(
                    Severity::Warning,
                    format!("{member} passed on a forged or damaged write of keyspace {name}"),
                    format!("replace it with `quorate member replace {member}`"),
                );
            }
            let stuck = self.held.iter().find(|held| {
                held.peer() == Some(node) && step.clock.uptime >= held.since + STUCK_AFTER
            });
            if let Some(held) = stuck
                && let Some(write) = held.batch.batch().writes().next()
            {
                let (key, reason) = (show(&write.key), held.obstacle.reason());
                report.finding(
                    Severity::Warning,
                    format!(
                        "{member} has a write of {key} in keyspace {name} that is held back here, \
                         because {reason}"
                    ),
                    format!("write or delete that key again; if this stays, replace {member}"),
                );
            }
        }
        if self.entry.awaits(step.id) && !self.is_settled() {
            let message = format!("is copying keyspace {name}");
            let advice = "keep the nodes that it moves from running until the move has ended";
            report.finding(Severity::Note, message, advice);
        }
    }
}
