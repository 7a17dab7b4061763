//! How an intent ends, and the rows that a commit leaves.

use std::sync::Arc;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::intent::{Change, Content, Seen};
use super::merkle::MerklePath;
use super::signed::{Signed, Stamp};
use super::version::{Ballot, Kind, Version};
use crate::identity::{Chain, Signature};
use crate::ids::Digest;

/// How an intent ends.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Outcome {
    /// No change applies.
    Abort,
    /// Every change applies but those skipped.
    Commit(Skipped),
}

/// The changes of a put that do not apply. A transaction skips none.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Skipped {
    /// In order.
    pub positions: Vec<u32>,
    /// Whether a resolver left them out because a later write had committed. They may have been
    /// acknowledged, so a node drops them only once it has that later write.
    pub superseded: bool,
}

/// An outcome that Paxos may yet choose.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Proposal {
    /// The ballot in which it is proposed.
    pub ballot: Ballot,
    /// What is proposed.
    pub outcome: Outcome,
    /// The proposer's signature, where nodes may be Byzantine.
    pub signed: Option<Signed>,
}

/// An outcome that is final.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Decision {
    /// What was decided.
    pub outcome: Outcome,
    /// The signature of whoever announces it, where nodes may be Byzantine.
    pub signed: Option<Signed>,
}

/// All that a node which missed a commit needs to know of it, but for the values.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Commit {
    /// The intent's version, and its writer's signature.
    pub stamp: Stamp,
    /// Which of the changes apply.
    pub decision: Decision,
    /// All of the intent's, whether they apply or not.
    pub changes: Vec<Change>,
}

/// A committed version of one key, without its value.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Row {
    /// The version of the intent that wrote it.
    pub version: Version,
    /// `None` for a tombstone.
    pub content: Option<Content>,
    /// Only where nodes may be Byzantine.
    pub proof: Option<Arc<RowProof>>,
}

/// Shows that a row is a change of a signed intent, and that this change was decided to apply.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct RowProof {
    pub(super) position: u32,
    pub(super) path: MerklePath,
    /// The hash of the intent's read set.
    pub(super) read_set: Digest,
    pub(super) writer: Signed,
    pub(super) outcome: Outcome,
    /// The certificates are left out if they are the writer's.
    pub(super) decider: (Option<Chain>, Signature),
}

impl Outcome {
    /// A commit that skips nothing.
    pub const COMMIT: Self = Self::Commit(Skipped {
        positions: Vec::new(),
        superseded: false,
    });

    pub(super) fn is_commit(&self) -> bool {
        matches!(self, Self::Commit(_))
    }

    pub(super) fn applies(&self, position: usize) -> bool {
        matches!(self, Self::Commit(skipped) if skipped.positions.binary_search(&(position as u32)).is_err())
    }

    /// A transaction applies whole or not at all.
    pub(super) fn suits(&self, version: Version) -> bool {
        version.kind == Kind::Put || *self == Self::Abort || *self == Self::COMMIT
    }

    /// The positions of the changes that a later write took the place of.
    pub(super) fn superseded(&self) -> &[u32] {
        match self {
            Self::Commit(skipped) if skipped.superseded => &skipped.positions,
            _ => &[],
        }
    }
}

impl Commit {
    /// The keys at which a later write took this one's place.
    pub(super) fn superseded_keys(&self) -> impl Iterator<Item = &Bytes> {
        let positions = self.decision.outcome.superseded().iter();
        positions.filter_map(|&position| Some(&self.changes.get(position as usize)?.key))
    }
}

impl Row {
    /// The writer's signature, if the row has one.
    pub(super) fn writer(&self) -> Option<&Signed> {
        self.proof.as_ref().map(|proof| &proof.writer)
    }

    /// The length of its value, or 0 for a tombstone.
    pub(super) fn value_bytes(&self) -> usize {
        self.content.map_or(0, |content| content.len as usize)
    }

    pub(super) fn seen(&self) -> Seen {
        Seen {
            version: self.version,
            live: self.content.is_some(),
        }
    }
}
