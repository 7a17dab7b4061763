//! The versions that a node keeps of one key.
//!
//! It keeps the newest version, older ones until a newer one is stable, and one twin of the newest,
//! as evidence for readers. A version that was dropped is never wanted again, so nodes do not pass
//! versions back and forth.

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use crate::causal::frontier::Position;
use crate::causal::stamp::{Stamp, Version};
use crate::ids::Digest;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) struct KeptVersion {
    pub(super) version: Version,
    /// Where its batch is in this node's feed.
    pub(super) position: Position,
    /// Of the key and the value.
    pub(super) size_bytes: u64,
    /// The value, if it is short.
    pub(super) inline: Option<Bytes>,
}

/// Newest first, each stamp at most once.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(in crate::causal) struct Versions(Vec<KeptVersion>);

impl Versions {
    pub(super) fn newest(&self) -> Option<&KeptVersion> {
        self.0.first()
    }

    pub(super) fn iter(&self) -> impl Iterator<Item = &KeptVersion> {
        self.0.iter()
    }

    pub(super) fn find(&self, stamp: &Stamp) -> Option<&KeptVersion> {
        self.iter().find(|kept| kept.version.stamp == *stamp)
    }

    /// The version that came from the write with this digest, in the batch at `position`.
    pub(super) fn made_by(&self, position: Position, write: Digest) -> Option<&KeptVersion> {
        self.iter()
            .find(|kept| kept.position == position && kept.version.stamp.write_digest() == write)
    }

    pub(super) fn has_twin_of(&self, stamp: &Stamp) -> bool {
        self.iter().any(|kept| kept.version.stamp.is_twin_of(stamp))
    }

    /// Whether a version with this stamp is new here, and not yet superseded for good.
    pub(super) fn wants(&self, stamp: &Stamp) -> bool {
        match self.0.as_slice() {
            [] => true,
            [only] if only.version.stamp.is_twin_of(stamp) => true,
            [.., oldest] => oldest.version.stamp < *stamp && self.find(stamp).is_none(),
        }
    }

    /// Adds a version that it [`wants`](Self::wants).
    pub(super) fn insert(&mut self, new: KeptVersion) {
        // A damaged disk may hold any order, so only the transition is checked.
        let was_ordered = cfg!(debug_assertions) && self.is_ordered();
        let is_newer = |kept: &KeptVersion| kept.version.stamp > new.version.stamp;
        self.0.insert(self.0.partition_point(is_newer), new);
        debug_assert!(
            !was_ordered || self.is_ordered(),
            "a key's versions stay ordered"
        );
    }

    /// Takes out the versions that are older than one stored at or before `stable`.
    pub(super) fn prune(&mut self, stable: Position) -> Vec<KeptVersion> {
        let Some(last) = self.0.iter().position(|kept| kept.position <= stable) else {
            return Vec::new();
        };
        let twins = matches!(&self.0[..], [one, other, ..]
            if one.version.stamp.is_twin_of(&other.version.stamp));
        self.0.split_off(last.max(usize::from(twins)) + 1)
    }

    fn is_ordered(&self) -> bool {
        (self.0).is_sorted_by(|one, next| one.version.stamp > next.version.stamp)
    }
}
