//! The timestamps that name a key's versions and put them in one order.

use serde::{Deserialize, Serialize};

use crate::identity::PublicKey;
use crate::ids::{Digest, KeyEpoch, Time};

/// Who made a stamp.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Writer {
    /// The start of the public key.
    credential: [u8; 16],
    /// Drawn for each batch, so that two devices with one credential never share a timestamp.
    nonce: [u8; 8],
}

impl Writer {
    pub(super) fn new(key: &PublicKey, nonce: [u8; 8]) -> Self {
        let credential = std::array::from_fn(|index| key.0[index]);
        Self { credential, nonce }
    }

    pub(super) fn has_key(&self, key: &PublicKey) -> bool {
        key.0.starts_with(&self.credential)
    }
}

/// A version's timestamp. Stamps are ordered field by field, and the last writer wins.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Stamp {
    /// A clock's reading, so it tells nothing of how often the key was written.
    pub time: Time,
    /// Breaks ties between batches of the same time.
    pub writer: Writer,
    /// Of the key and the value as first written.
    pub digest: Digest,
    /// Set if the value was re-encrypted: the newer encryption key, and the new write's digest.
    /// Such a stamp sorts just after the original, and so before every later write.
    pub resealed: Option<(KeyEpoch, Digest)>,
}

/// What nodes must agree on for a version to be believed. It fixes the value and the causes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Version {
    /// Its digest covers the key and the value.
    pub stamp: Stamp,
    /// The id of the batch that wrote it, which covers the causes.
    pub batch: Digest,
    /// The encryption key that the value is under.
    pub key_epoch: KeyEpoch,
    /// Whether it records that the key was deleted.
    pub is_tombstone: bool,
}

impl Stamp {
    /// The stamp that the value had when it was first written.
    #[must_use]
    pub(super) fn original(self) -> Self {
        let resealed = None;
        Self { resealed, ..self }
    }

    /// The digest of the write that made this very version.
    pub(super) fn write_digest(&self) -> Digest {
        self.resealed.map_or(self.digest, |(_, digest)| digest)
    }

    /// Whether one writer gave one time to two values. An honest writer never does.
    pub(super) fn is_twin_of(&self, other: &Self) -> bool {
        (self.time, self.writer) == (other.time, other.writer)
            && self.digest != other.digest
            && self.resealed.or(other.resealed).is_none()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_resealed_version_comes_between_its_original_and_any_later_write() {
        let original = Stamp::default();
        let resealed = Stamp {
            resealed: Some((KeyEpoch(u32::MAX), Digest([255; 32]))),
            ..original
        };
        let later = Stamp {
            writer: Writer::new(&PublicKey([0; 32]), [0, 0, 0, 0, 0, 0, 0, 1]),
            ..original
        };
        assert!(original < resealed && resealed < later);
        assert!(!resealed.is_twin_of(&original));
    }
}
