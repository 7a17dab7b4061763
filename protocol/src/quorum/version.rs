//! The order of writes, and of the ballots that decide one.

use serde::{Deserialize, Serialize};

use crate::ids::Epoch;

/// Names one intent, and orders it among all the writes of a keyspace.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Version {
    /// When the keyspace last changed, so that all writes from before a move sort below it.
    pub epoch: Epoch,
    /// A logical clock. It follows the wall clock only so that a first guess is usually high enough.
    pub time: u64,
    /// Random, so that two writers do not pick the same version.
    pub nonce: u64,
    /// Part of the version, so that a node can tell it without the intent.
    pub kind: Kind,
}

/// How an intent commits.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Kind {
    /// Blind writes that need not be atomic. Committed once a write quorum holds them as the newest.
    #[default]
    Put,
    /// Locks what it reads and writes. Committed once a write quorum has accepted that.
    Transaction,
}

impl Version {
    /// Below every write.
    pub const ZERO: Self = Self::first_of(Epoch(0));
    pub(super) const BYTES: usize = 25;

    /// Above every version of an earlier epoch, and below every write of this one.
    pub const fn first_of(epoch: Epoch) -> Self {
        Self {
            epoch,
            time: 0,
            nonce: 0,
            kind: Kind::Put,
        }
    }

    /// Above this version, and no higher than any that a writer picks once it has seen this one.
    #[must_use]
    pub fn next(self) -> Self {
        Self {
            time: self.time.saturating_add(1),
            ..Self::first_of(self.epoch)
        }
    }

    /// Sorts as the version does.
    pub fn to_bytes(self) -> [u8; Self::BYTES] {
        let mut bytes = [self.kind as u8; Self::BYTES];
        bytes[..8].copy_from_slice(&self.epoch.0.to_be_bytes());
        bytes[8..16].copy_from_slice(&self.time.to_be_bytes());
        bytes[16..24].copy_from_slice(&self.nonce.to_be_bytes());
        bytes
    }

    /// Reads the version that `bytes` start with.
    pub fn from_bytes(bytes: &[u8]) -> Option<Self> {
        let number = |at: usize| Some(u64::from_be_bytes(*bytes.get(at..)?.first_chunk()?));
        Some(Self {
            epoch: Epoch(number(0)?),
            time: number(8)?,
            nonce: number(16)?,
            kind: *[Kind::Put, Kind::Transaction].get(usize::from(*bytes.get(24)?))?,
        })
    }
}

/// A Paxos ballot on the outcome of one intent.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Ballot {
    /// A proposer raises this with each try.
    pub number: u64,
    /// Random, so that two proposers do not share a ballot.
    pub nonce: u64,
}

impl Ballot {
    /// The lowest ballot. Only the intent's writer uses it, and so needs no promises.
    pub const WRITER: Self = Self {
        number: 0,
        nonce: 0,
    };
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn bytes_sort_as_versions_do() {
        let mut versions = Vec::new();
        for epoch in [0, 1, 256].map(Epoch) {
            for (time, nonce) in [(0, 0), (0, 255), (1, 0), (256, 1), (u64::MAX, u64::MAX)] {
                versions.extend([Kind::Put, Kind::Transaction].map(|kind| Version {
                    epoch,
                    time,
                    nonce,
                    kind,
                }));
            }
        }
        assert!(versions.is_sorted());
        assert!(
            versions
                .iter()
                .map(|version| version.to_bytes())
                .is_sorted()
        );
        for version in versions {
            assert_eq!(Version::from_bytes(&version.to_bytes()), Some(version));
            assert_eq!(Version::from_bytes(&version.to_bytes()[1..]), None);
        }
    }
}
