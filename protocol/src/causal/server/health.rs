//! What a node reports of one keyspace.

use std::time::Duration;

use super::anti_entropy::AntiEntropy;
use super::holdback::Holdback;
use super::local::LocalCopy;
use crate::causal::quote::quote_key;
use crate::runtime::{Report, Severity, Step};

/// A peer's batch that is held back for this long is unlikely to be released without an operator.
const STUCK_AFTER: Duration = Duration::from_secs(30);

pub(super) fn report(
    step: &Step,
    local: &LocalCopy,
    holdback: &Holdback,
    anti_entropy: &AntiEntropy,
    report: &mut Report,
) {
    let (catalog, entry, store) = (step.catalog(), local.entry(), local.store());
    let (keyspace, name) = (Some(entry.id), &entry.name);
    report.gauge("stored_bytes", keyspace, store.size_bytes());
    report.gauge("stored_versions", keyspace, store.version_count());
    report.gauge("batches_held_back", keyspace, holdback.len() as u64);
    for writer in local.equivocators().difference(&catalog.revoked) {
        report.finding(
            Severity::Warning,
            format!("{writer} signed two values with one timestamp in keyspace {name}"),
            format!("shut it out with `quorate cert revoke {writer}`"),
        );
    }
    for peer in anti_entropy.peers() {
        let member = catalog.name_of(peer);
        if anti_entropy.has_sent_forgery(peer) {
            report.finding(
                Severity::Warning,
                format!("{member} passed on a forged or damaged write of keyspace {name}"),
                format!("replace it with `quorate member replace {member}`"),
            );
        }
        let mut from_peer = holdback.iter().filter(|held| held.peer() == Some(peer));
        if let Some(stuck) = from_peer.find(|held| held.waited(step) >= STUCK_AFTER)
            && let Some(write) = stuck.batch().batch().writes().next()
        {
            let (key, reason) = (quote_key(&write.key), stuck.reason());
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
    if entry.awaits(step.id) && !local.is_settled() {
        let message = format!("is copying keyspace {name}");
        let advice = "keep the nodes that it moves from running until the move has ended";
        report.finding(Severity::Note, message, advice);
    }
}
