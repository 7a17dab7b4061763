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

/// Ordered field by field. The time is a clock's reading, so it tells nothing of how often the key
/// was written.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Stamp {
    pub time: Time,
    pub writer: Writer,
    /// Of the key and the value as first written.
    pub digest: Digest,
    /// For the same value under a later key: that key, and the digest of the new ciphertext. It
    /// sorts just after the original, and so before every later write.
    pub resealed: Option<(KeyEpoch, Digest)>,
}

impl Stamp {
    /// The stamp that the value had when it was first written.
    #[must_use]
    pub fn original(self) -> Self {
        let resealed = None;
        Self { resealed, ..self }
    }

    /// The digest of the write that made this very version.
    pub(super) fn write_digest(&self) -> Digest {
        self.resealed.map_or(self.digest, |(_, digest)| digest)
    }

    /// Whether one writer gave one time to two values. An honest writer never does.
    pub fn is_twin_of(&self, other: &Self) -> bool {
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
