//! The records that make up a counter, and which of two with one id prevails.
//!
//! [`Record::beats`] is a total order, so nodes that merge the same records in any order agree.

use std::time::Duration;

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

/// How long a generation that is in use stays current, and so how long a client remembers one.
pub(super) const GENERATION_PERIOD: Duration = Duration::from_secs(2);

/// A stretch of a keyspace's additions, which is closed and folded as a whole.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Generation {
    /// When the keyspace had last changed. Generations after a move thus follow all earlier ones.
    pub epoch: Epoch,
    /// From 0 in each epoch.
    pub count: u64,
}

impl Generation {
    pub(super) fn first_of(epoch: Epoch) -> Self {
        Self { epoch, count: 0 }
    }

    /// The following generation of the same epoch.
    #[must_use]
    pub fn next(self) -> Self {
        let count = self.count.saturating_add(1);
        Self { count, ..self }
    }
}

/// Which of a counter's records is meant. A counter keeps the best record for each id.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum RecordId {
    /// The counter's one fold, whatever its floor.
    Fold,
    /// A subtotal, by its generation and its number.
    Subtotal(Generation, u64),
}

impl RecordId {
    /// Sorts after the subtotals that a fold with this floor covers, and not after any other.
    pub(super) fn first_at(floor: Generation) -> Self {
        Self::Subtotal(floor, 0)
    }
}

/// Which additions a record sums. Of two with one [`RecordId`], the greater sums more.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum RecordKind {
    /// All subtotals of the closed generations.
    Fold {
        /// The first generation that is not covered.
        floor: Generation,
    },
    /// Successive additions of one client.
    Subtotal {
        /// The generation in which the client opened it.
        generation: Generation,
        /// Drawn at random by the client.
        number: u64,
        /// How many additions it has had.
        additions: u64,
    },
}

/// A subtotal or a fold, as it travels and as it is stored.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Record {
    /// Which additions it sums.
    pub kind: RecordKind,
    /// The key that the sum is under; 0 if the keyspace is not secret.
    pub key_epoch: KeyEpoch,
    /// The sum as a little-endian `i128`, encrypted if the keyspace is secret.
    pub sealed: Bytes,
    /// The client's signature, present where nodes may be Byzantine.
    pub author: Option<(Chain, Signature)>,
}

/// Whether nodes can fold a keyspace: they must be able to read its sums, and be trusted with them.
pub(super) fn nodes_fold(entry: &KeyspaceEntry) -> bool {
    !entry.is_secret() && entry.policy.faulty() == 0
}

/// Makes records for one keyspace.
pub(super) struct Author<'a> {
    pub(super) entry: &'a KeyspaceEntry,
    pub(super) cipher: &'a Cipher,
    pub(super) credential: &'a Credential,
}

impl Author<'_> {
    /// A record that is encrypted and signed as far as the keyspace's policy asks.
    pub(super) fn record(&self, key: &[u8], kind: RecordKind, sum: i128) -> Record {
        let sum = Bytes::copy_from_slice(&sum.to_le_bytes());
        let mut record = Record {
            kind,
            key_epoch: self.cipher.epoch(),
            sealed: self.cipher.seal(key, sum),
            author: None,
        };
        if self.entry.policy.faulty() > 0 {
            let message = record.signed_bytes(self.entry, key);
            let signature = self.credential.sign(DOMAIN, &message);
            record.author = Some((self.credential.chain.clone(), signature));
        }
        record
    }
}

impl Record {
    pub(super) fn id(&self) -> RecordId {
        match self.kind {
            RecordKind::Fold { .. } => RecordId::Fold,
            RecordKind::Subtotal {
                generation, number, ..
            } => RecordId::Subtotal(generation, number),
        }
    }

    pub(super) fn is_fold(&self) -> bool {
        self.id() == RecordId::Fold
    }

    /// A subtotal's generation, or a fold's floor.
    pub(super) fn generation(&self) -> Generation {
        match self.kind {
            RecordKind::Fold { floor } => floor,
            RecordKind::Subtotal { generation, .. } => generation,
        }
    }

    /// More additions prevail, then a newer key. The bytes only break ties alike on all nodes.
    pub(super) fn beats(&self, other: &Self) -> bool {
        (self.kind, self.key_epoch, &self.sealed) > (other.kind, other.key_epoch, &other.sealed)
    }

    /// A subtotal that does not decrypt counts as 0. Nodes cannot check what a writer has
    /// encrypted, and one writer must not be able to spoil a counter for good.
    pub(super) fn sum(&self, key: &[u8], cipher: &Cipher) -> Result<i128> {
        match self.open(key, cipher) {
            Err(error) if error.kind() == ErrorKind::Damaged && !self.is_fold() => {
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
        let sum = cipher.open(key, self.key_epoch, self.sealed.clone())?;
        let damaged = |_| Error::new(ErrorKind::Damaged, "a counter's record holds no number");
        sum[..].try_into().map(i128::from_le_bytes).map_err(damaged)
    }

    /// Whether its key has been forgotten, which a re-key does only after replacing the record.
    pub(super) fn is_obsolete(&self, entry: &KeyspaceEntry) -> bool {
        let retired = entry.keys.retired().iter().map(|key| key.epoch);
        self.key_epoch < retired.min().unwrap_or(entry.keys.epoch())
    }

    /// Whether it is well formed and, where nodes may be Byzantine, signed by a client with the
    /// right to make it.
    pub(super) fn is_genuine(&self, entry: &KeyspaceEntry, key: &[u8], root: &Root) -> bool {
        let overhead = if entry.is_secret() { SEAL_OVERHEAD } else { 0 };
        if !(SUM_BYTES..=SUM_BYTES + overhead).contains(&self.sealed.len()) {
            return false;
        }
        let Some((chain, signature)) = &self.author else {
            return entry.policy.faulty() == 0;
        };
        let right = match self.kind {
            RecordKind::Fold { .. } => Right::Read,
            RecordKind::Subtotal { .. } => Right::Write,
        };
        root.verify_signed(chain, DOMAIN, &self.signed_bytes(entry, key), signature)
            .is_ok_and(|author| author.may(right, &entry.name))
    }

    fn signed_bytes(&self, entry: &KeyspaceEntry, key: &[u8]) -> Bytes {
        let key = Bytes::copy_from_slice(key);
        encode(&(entry.id, key, self.kind, self.key_epoch, &self.sealed))
    }
}
