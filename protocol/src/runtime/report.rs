//! What a node says of its own health. `status` and the metrics are both made from it.

use serde::{Deserialize, Serialize};

use crate::ids::{KeyspaceId, NodeId};

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Report {
    pub gauges: Vec<Gauge>,
    pub findings: Vec<Finding>,
}

/// One figure, named as a metric would be: `keys_short_of_pieces`, `log_bytes`.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Gauge {
    pub name: String,
    pub keyspace: Option<KeyspaceId>,
    /// The other member that the figure is about, if any.
    pub member: Option<NodeId>,
    pub value: u64,
}

/// Something that an operator should know, and what to do about it.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Finding {
    pub severity: Severity,
    pub message: String,
    pub advice: String,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Severity {
    /// Work is under way and needs nobody.
    Note,
    /// Data is safe, with less margin than its policy promises.
    Warning,
    /// Data or progress is at risk now.
    Danger,
}

impl Report {
    pub fn gauge(&mut self, name: &str, keyspace: Option<KeyspaceId>, value: u64) {
        self.gauges.push(Gauge {
            name: name.into(),
            keyspace,
            member: None,
            value,
        });
    }

    pub fn member_gauge(&mut self, name: &str, member: NodeId, value: u64) {
        self.gauges.push(Gauge {
            name: name.into(),
            keyspace: None,
            member: Some(member),
            value,
        });
    }

    pub fn finding(
        &mut self,
        severity: Severity,
        message: impl Into<String>,
        advice: impl Into<String>,
    ) {
        self.findings.push(Finding {
            severity,
            message: message.into(),
            advice: advice.into(),
        });
    }
}
