//! How an intent ends, and the rows that a commit leaves.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::intent::{Change, Content, Intent, Seen};
use super::proof::{Path, Signed};
use super::version::{Ballot, Version};
use crate::ids::Digest;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Outcome {
    Abort,
    Commit {
        skipped: Skipped,
        /// The root of a hash tree over the changes that apply, where nodes may be faulty.
        root: Option<Digest>,
    },
}

/// The changes of a put that do not apply. A transaction skips none.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Skipped {
    /// In order.
    pub positions: Vec<u32>,
    /// Whether they were left out because a later write had committed, by someone who could not
    /// tell if they had been acknowledged. A node lets go of those only once it has that write.
    pub superseded: bool,
}

/// An outcome that is up for a vote.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Proposal {
    pub ballot: Ballot,
    pub outcome: Outcome,
    pub signed: Option<Signed>,
}

/// An outcome that is final.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Decision {
    pub outcome: Outcome,
    pub signed: Option<Signed>,
}

/// All that a node which missed a commit needs to know of it, but for the values.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Commit {
    pub version: Version,
    pub decision: Decision,
    /// Only those that apply.
    pub changes: Vec<Change>,
}

/// A committed version of one key, without its value.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Row {
    pub version: Version,
    /// `None` for a delete.
    pub content: Option<Content>,
    /// Where nodes may be faulty: the decision, and this row's place under its root.
    pub proof: Option<Arc<(Decision, Path)>>,
}

impl Skipped {
    pub fn contains(&self, position: usize) -> bool {
        self.positions.binary_search(&(position as u32)).is_ok()
    }

    /// The changes of `intent` that are not skipped.
    pub fn rest_of(&self, intent: &Intent) -> Vec<Change> {
        let changes = intent.changes.iter().enumerate();
        let kept = changes.filter(|&(position, _)| !self.contains(position));
        kept.map(|(_, change)| change.clone()).collect()
    }
}

impl Outcome {
    pub fn is_commit(&self) -> bool {
        matches!(self, Self::Commit { .. })
    }

    pub fn applies(&self, position: usize) -> bool {
        matches!(self, Self::Commit { skipped, .. } if !skipped.contains(position))
    }

    /// The positions of the changes that a later write took the place of.
    pub fn superseded(&self) -> &[u32] {
        match self {
            Self::Commit { skipped, .. } if skipped.superseded => &skipped.positions,
            _ => &[],
        }
    }
}

impl Row {
    pub fn seen(&self) -> Seen {
        Seen {
            version: self.version,
            live: self.content.is_some(),
        }
    }
}
