//! The records that make up a counter, and which of two for one slot prevails.

use bytes::Bytes;
use quorate_engine::{Error, ErrorKind, Result};
use serde::{Deserialize, Serialize};

use crate::catalog::KeyspaceEntry;
use crate::codec::encode;
use crate::identity::{Chain, Credential, Right, Root, Signature};
use crate::ids::{Epoch, KeyEpoch};
use crate::secrecy::{Cipher, SEAL_OVERHEAD};

const DOMAIN: &str = "counter record";
/// Sums have one length, so that ciphertext does not show their size.
const SUM_BYTES: usize = size_of::<i128>();

/// A stretch of a keyspace's additions. Those after a change of its nodes come after all earlier.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Generation {
    pub epoch: Epoch,
    pub count: u64,
}

impl Generation {
    pub fn first_of(epoch: Epoch) -> Self {
        Self { epoch, count: 0 }
    }

    #[must_use]
    pub fn next(self) -> Self {
        let count = self.count.saturating_add(1);
        Self { count, ..self }
    }
}

/// A place for one record in a counter.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Slot {
    Fold,
    Lane(Generation, u64),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Kind {
    /// The sum of all lanes of earlier generations than `floor`.
    Fold { floor: Generation },
    /// The sum of the first `additions` that were made in a lane.
    Lane {
        generation: Generation,
        lane: u64,
        additions: u64,
    },
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Record {
    pub kind: Kind,
    pub epoch: KeyEpoch,
    pub sealed: Bytes,
    /// Present where nodes may be faulty.
    pub author: Option<(Chain, Signature)>,
}

/// Whether nodes can fold a keyspace: they must be able to read its sums, and be trusted with them.
pub(super) fn nodes_fold(entry: &KeyspaceEntry) -> bool {
    !entry.is_secret() && entry.policy.faulty() == 0
}

/// What it takes to make records for one keyspace.
pub(super) struct Author<'a> {
    pub entry: &'a KeyspaceEntry,
    pub cipher: &'a Cipher,
    pub credential: &'a Credential,
}

impl Author<'_> {
    pub fn record(&self, key: &[u8], kind: Kind, sum: i128) -> Record {
        let sum = Bytes::copy_from_slice(&sum.to_le_bytes());
        let mut record = Record {
            kind,
            epoch: self.cipher.epoch(),
            sealed: self.cipher.seal(key, sum),
            author: None,
        };
        if self.entry.policy.faulty() > 0 {
            let signature = self
                .credential
                .sign(DOMAIN, &record.signed(self.entry, key));
            record.author = Some((self.credential.chain.clone(), signature));
        }
        record
    }
}

impl Record {
    pub fn slot(&self) -> Slot {
        match self.kind {
            Kind::Fold { .. } => Slot::Fold,
            Kind::Lane {
                generation, lane, ..
            } => Slot::Lane(generation, lane),
        }
    }

    /// A lane's generation, or a fold's floor.
    pub fn generation(&self) -> Generation {
        match self.kind {
            Kind::Fold { floor: generation } | Kind::Lane { generation, .. } => generation,
        }
    }

    /// More additions prevail, then a newer key. The rest only makes all nodes choose alike.
    pub fn beats(&self, other: &Self) -> bool {
        (self.kind, self.epoch, &self.sealed) > (other.kind, other.epoch, &other.sealed)
    }

    /// A lane that makes no sense counts as nothing. Nodes cannot check what a writer has sealed,
    /// and one writer must not be able to spoil a counter for good.
    pub fn sum(&self, key: &[u8], cipher: &Cipher) -> Result<i128> {
        match self.open(key, cipher) {
            Err(error) if error.kind() == ErrorKind::Damaged && self.slot() != Slot::Fold => {
                tracing::warn!(
                    "left out an addition to \"{}\" that does not decrypt",
                    key.escape_ascii()
                );
                Ok(0)
            }
            sum => sum,
        }
    }

    fn open(&self, key: &[u8], cipher: &Cipher) -> Result<i128> {
        let sum = cipher.open(key, self.epoch, self.sealed.clone())?;
        let damaged = |_| Error::new(ErrorKind::Damaged, "a counter's record holds no number");
        sum[..].try_into().map(i128::from_le_bytes).map_err(damaged)
    }

    /// Whether its key has been forgotten, which means that a later record stands for it.
    pub fn is_obsolete(&self, entry: &KeyspaceEntry) -> bool {
        let retired = entry.keys.retired().iter().map(|key| key.epoch);
        self.epoch < retired.min().unwrap_or(entry.keys.epoch())
    }

    /// Whether it is well formed and, where nodes may be faulty, signed by a client with the right.
    pub fn is_genuine(&self, entry: &KeyspaceEntry, key: &[u8], root: &Root) -> bool {
        let overhead = if entry.is_secret() { SEAL_OVERHEAD } else { 0 };
        if !(SUM_BYTES..=SUM_BYTES + overhead).contains(&self.sealed.len()) {
            return false;
        }
        let Some((chain, signature)) = &self.author else {
            return entry.policy.faulty() == 0;
        };
        let right = match self.kind {
            Kind::Fold { .. } => Right::Read,
            Kind::Lane { .. } => Right::Write,
        };
        root.verify(chain).is_ok_and(|author| {
            author.may(right, &entry.name)
                && author
                    .key
                    .verify(DOMAIN, &self.signed(entry, key), signature)
        })
    }

    fn signed(&self, entry: &KeyspaceEntry, key: &[u8]) -> Bytes {
        let key = Bytes::copy_from_slice(key);
        encode(&(entry.id, key, self.kind, self.epoch, &self.sealed))
    }
}
