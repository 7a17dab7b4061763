//! How an intent ends, and the rows that a commit leaves.

use std::sync::Arc;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::intent::{Change, Content, Seen};
use super::proof::{Proof, Signed, Stamp};
use super::version::{Ballot, Kind, Version};

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Outcome {
    Abort,
    Commit(Skipped),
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
    pub stamp: Stamp,
    pub decision: Decision,
    /// All of the intent's, whether they apply or not.
    pub changes: Vec<Change>,
}

/// A committed version of one key, without its value.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Row {
    pub version: Version,
    /// `None` for a delete.
    pub content: Option<Content>,
    /// Only where nodes may be faulty.
    pub proof: Option<Arc<Proof>>,
}

impl Outcome {
    pub const COMMIT: Self = Self::Commit(Skipped {
        positions: Vec::new(),
        superseded: false,
    });

    pub fn is_commit(&self) -> bool {
        matches!(self, Self::Commit(_))
    }

    pub fn applies(&self, position: usize) -> bool {
        matches!(self, Self::Commit(skipped) if skipped.positions.binary_search(&(position as u32)).is_err())
    }

    /// A transaction applies whole or not at all.
    pub fn suits(&self, version: Version) -> bool {
        version.kind == Kind::Put || *self == Self::Abort || *self == Self::COMMIT
    }

    /// The positions of the changes that a later write took the place of.
    pub fn superseded(&self) -> &[u32] {
        match self {
            Self::Commit(skipped) if skipped.superseded => &skipped.positions,
            _ => &[],
        }
    }
}

impl Commit {
    /// The keys at which a later write took this one's place.
    pub fn superseded_keys(&self) -> impl Iterator<Item = &Bytes> {
        let positions = self.decision.outcome.superseded().iter();
        positions.filter_map(|&position| Some(&self.changes.get(position as usize)?.key))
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
