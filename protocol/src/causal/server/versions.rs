//! The versions that a node keeps of one key.
//!
//! It keeps the newest, any that enough nodes may not yet have superseded, and one twin of the
//! newest, as evidence for readers. A version that was dropped is never wanted again, so nodes do
//! not pass versions back and forth.

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use crate::causal::{Position, Stamp, Version};
use crate::ids::Digest;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Kept {
    pub version: Version,
    /// Where its batch is in this node's feed.
    pub position: Position,
    pub size_bytes: u64,
    /// The value, if it is short.
    pub inline: Option<Bytes>,
}

/// Newest first.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Versions(Vec<Kept>);

impl Versions {
    pub fn newest(&self) -> Option<&Kept> {
        self.0.first()
    }

    pub fn iter(&self) -> impl Iterator<Item = &Kept> {
        self.0.iter()
    }

    pub fn find(&self, stamp: &Stamp) -> Option<&Kept> {
        self.iter().find(|kept| kept.version.stamp == *stamp)
    }

    pub fn made_by(&self, position: Position, write: Digest) -> Option<&Kept> {
        self.iter()
            .find(|kept| kept.position == position && kept.version.stamp.write_digest() == write)
    }

    pub fn has_twin_of(&self, stamp: &Stamp) -> bool {
        self.iter().any(|kept| kept.version.stamp.is_twin_of(stamp))
    }

    pub fn wants(&self, stamp: &Stamp) -> bool {
        match self.0.as_slice() {
            [] => true,
            [only] if only.version.stamp.is_twin_of(stamp) => true,
            [.., oldest] => oldest.version.stamp < *stamp && self.find(stamp).is_none(),
        }
    }

    pub fn insert(&mut self, new: Kept) {
        let is_newer = |kept: &Kept| kept.version.stamp > new.version.stamp;
        self.0.insert(self.0.partition_point(is_newer), new);
    }

    /// Takes out the versions that are older than one stored at or before `spread`.
    pub fn prune(&mut self, spread: Position) -> Vec<Kept> {
        let Some(last) = self.0.iter().position(|kept| kept.position <= spread) else {
            return Vec::new();
        };
        let twins = matches!(&self.0[..], [one, other, ..]
            if one.version.stamp.is_twin_of(&other.version.stamp));
        self.0.split_off(last.max(usize::from(twins)) + 1)
    }
}
