//! What a node says of its own health. `status` and the metrics are both made from it.

use serde::{Deserialize, Serialize};

use crate::ids::{KeyspaceId, NodeId};

/// What a node's servers say of themselves.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Report {
    /// Their figures.
    pub gauges: Vec<Gauge>,
    /// Their troubles.
    pub findings: Vec<Finding>,
}

/// One figure, named as a metric would be: `keys_short_of_pieces`, `log_bytes`.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Gauge {
    /// The metric's name, without `quorate_`.
    pub name: String,
    /// The keyspace that the figure is about, if any.
    pub keyspace: Option<KeyspaceId>,
    /// The other member that the figure is about, if any.
    pub member: Option<NodeId>,
    /// The figure.
    pub value: u64,
}

/// Something that an operator should know, and what to do about it.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Finding {
    /// How urgent it is.
    pub severity: Severity,
    /// What is the matter, worded to follow the node's name.
    pub message: String,
    /// What to do about it.
    pub advice: String,
}

/// How urgent a [`Finding`] is, from the least to the most.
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
    /// Adds a figure of the node, or of one keyspace on it.
    pub fn gauge(&mut self, name: &str, keyspace: Option<KeyspaceId>, value: u64) {
        self.gauges.push(Gauge {
            name: name.into(),
            keyspace,
            member: None,
            value,
        });
    }

    /// Adds a figure about another member.
    pub fn member_gauge(&mut self, name: &str, member: NodeId, value: u64) {
        self.gauges.push(Gauge {
            name: name.into(),
            keyspace: None,
            member: Some(member),
            value,
        });
    }

    /// Adds a [`Finding`].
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
