//! One node's report in Prometheus's text format. Names need no escaping: see `check_name`.

use std::collections::BTreeMap;
use std::fmt::Write;

use crate::catalog::{Catalog, FeatureLevel};
use crate::node::NodeStatus;
use crate::runtime::Severity;

/// A name that ends in `_total` is a counter, and any other a gauge.
pub fn metrics(catalog: &Catalog, status: &NodeStatus) -> String {
    let mut families: BTreeMap<&str, BTreeMap<String, u64>> = BTreeMap::new();
    let mut add = |name, labels: &[(&str, String)], value: u64| {
        let labels: Vec<_> = labels
            .iter()
            .map(|(label, text)| format!("{label}=\"{text}\""))
            .collect();
        let labels = if labels.is_empty() {
            String::new()
        } else {
            format!("{{{}}}", labels.join(","))
        };
        let sum = families.entry(name).or_default().entry(labels).or_default();
        *sum = value.saturating_add(*sum);
    };
    let moving = catalog
        .keyspaces
        .values()
        .filter(|entry| entry.moving_to.is_some());
    add("catalog_epoch", &[], status.epoch.0);
    add(
        "certificate_end_timestamp_seconds",
        &[],
        status.certificate_ends.seconds(),
    );
    add("feature_level", &[], catalog.level().0.into());
    add(
        "feature_level_supported",
        &[],
        FeatureLevel::HIGHEST.0.into(),
    );
    add("members", &[], catalog.members.len() as u64);
    add("keyspaces", &[], catalog.keyspaces.len() as u64);
    add("keyspaces_moving", &[], moving.count() as u64);
    for (severity, word) in [
        (Severity::Note, "busy"),
        (Severity::Warning, "degraded"),
        (Severity::Danger, "at_risk"),
    ] {
        let findings = status
            .report
            .findings
            .iter()
            .filter(|finding| finding.severity == severity);
        add(
            "concerns",
            &[("health", word.into())],
            findings.count() as u64,
        );
    }
    for gauge in &status.report.gauges {
        let mut labels = Vec::new();
        match gauge.keyspace.map(|id| catalog.keyspace(id)) {
            Some(Ok(entry)) => labels.push(("keyspace", entry.name.clone())),
            Some(Err(_)) => continue,
            None => {}
        }
        labels.extend(gauge.member.map(|node| ("member", catalog.name_of(node))));
        add(&gauge.name, &labels, gauge.value);
    }

    let mut text = String::new();
    for (name, samples) in families {
        let kind = if name.ends_with("_total") {
            "counter"
        } else {
            "gauge"
        };
        let _ = writeln!(text, "# TYPE quorate_{name} {kind}");
        for (labels, value) in samples {
            let _ = writeln!(text, "quorate_{name}{labels} {value}");
        }
    }
    text
}
