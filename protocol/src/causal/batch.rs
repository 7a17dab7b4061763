//! Writes as they are signed and sent: many under one signature, and each provable without the rest.

use std::sync::Arc;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::context::{Context, tracks_causes};
use super::stamp::{Stamp, Version, Writer};
use crate::catalog::KeyspaceEntry;
use crate::codec::encode;
use crate::identity::{Chain, Credential, Principal, PublicKey, Right, Root, Signature};
use crate::ids::{Digest, KeyEpoch, KeyspaceId, Time};
use crate::runtime::{MAX_KEY_BYTES, MAX_VALUE_BYTES};
use crate::secrecy::SEAL_OVERHEAD;

const DOMAIN: &str = "causal batch";
pub(super) const MAX_WRITES: usize = 256;
/// A batch's keys and values in all: enough for the largest write.
const MAX_BYTES: usize = MAX_KEY_BYTES + MAX_VALUE_BYTES + SEAL_OVERHEAD;
/// A session with a larger context must fold it before it can write.
pub(super) const MAX_CAUSES_BYTES: usize = 64 << 10;
pub(super) const MAX_FRONTIERS: usize = 64;

/// A put or a delete of one key.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Write {
    /// In the clear, even in a secret keyspace.
    pub key: Bytes,
    /// `None` writes a tombstone.
    pub value: Option<Bytes>,
    /// The original version, if this write only re-encrypts its value under a newer key.
    pub reseals: Option<Stamp>,
}

/// The place of one write in a batch. The signature can be checked with any of them omitted.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum WriteSlot {
    /// The write itself.
    Present(Write),
    /// The digest of a write that was superseded, or not asked for.
    Omitted(Digest),
}

/// What is signed. Its digest is the batch's id.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Header {
    /// Keeps the batch from being replayed in another keyspace.
    pub keyspace: KeyspaceId,
    /// The key that signs the batch.
    pub author: PublicKey,
    /// Random, so that two devices with one credential make different stamps.
    pub nonce: [u8; 8],
    /// The time of the writes' stamps. It is later than all the causes.
    pub time: Time,
    /// The encryption key that the values are under.
    pub key_epoch: KeyEpoch,
    /// The author's context. It is empty in a monotonic keyspace.
    pub causes: Context,
    /// The digest of the writes' digests.
    pub writes: Digest,
}

/// Signed writes as they travel, not yet checked.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Batch {
    /// What the signature covers.
    pub header: Header,
    /// The author's certificates.
    pub chain: Chain,
    /// The author's, over the header's id.
    pub signature: Signature,
    /// In the order in which they were signed.
    pub slots: Vec<WriteSlot>,
}

/// A batch before it is signed.
#[derive(Clone, Debug, Default)]
pub struct Draft {
    /// See [`Header::keyspace`].
    pub keyspace: KeyspaceId,
    /// See [`Header::nonce`].
    pub nonce: [u8; 8],
    /// See [`Header::time`].
    pub time: Time,
    /// See [`Header::key_epoch`].
    pub key_epoch: KeyEpoch,
    /// See [`Header::causes`].
    pub causes: Context,
    /// With their values already encrypted, in a secret keyspace.
    pub writes: Vec<Write>,
}

/// A batch that is well formed, and signed by a client whose certificate allows it. The certificate
/// may have been revoked, or have expired: a replica checks that before it applies the batch.
#[derive(Clone, Debug)]
pub struct VerifiedBatch {
    batch: Batch,
    id: Digest,
    author: Arc<Principal>,
    digests: Vec<Digest>,
}

impl Write {
    /// The write that made `version`, if `key` and `value` match the version's digest.
    pub(super) fn matching(key: Bytes, value: Option<Bytes>, version: &Version) -> Option<Self> {
        let stamp = version.stamp;
        let write = Self {
            key,
            value,
            reseals: stamp.resealed.map(|_| stamp.original()),
        };
        (write.digest(version.key_epoch) == stamp.write_digest()).then_some(write)
    }

    pub(super) fn digest(&self, key_epoch: KeyEpoch) -> Digest {
        let rest = encode(&(key_epoch, self.value.is_some(), self.reseals));
        let value = self.value.as_deref().unwrap_or_default();
        Digest::of_parts("causal write", &[&rest, &self.key, value])
    }

    pub(super) fn size_bytes(&self) -> usize {
        self.key.len() + self.value.as_ref().map_or(0, Bytes::len)
    }
}

impl Header {
    /// The batch's id, which is the same whichever writes are omitted.
    pub fn id(&self) -> Digest {
        Digest::of_parts(DOMAIN, &[&encode(self)])
    }
}

impl Draft {
    /// Signs the draft as it is, without checking its form.
    pub fn sign(self, credential: &Credential) -> VerifiedBatch {
        let digest = |write: &Write| write.digest(self.key_epoch);
        let digests: Vec<Digest> = self.writes.iter().map(digest).collect();
        let header = Header {
            keyspace: self.keyspace,
            author: credential.key.public(),
            nonce: self.nonce,
            time: self.time,
            key_epoch: self.key_epoch,
            causes: self.causes,
            writes: digest_of_all(&digests),
        };
        let id = header.id();
        let batch = Batch {
            header,
            chain: credential.chain.clone(),
            signature: credential.sign(DOMAIN, &id.0),
            slots: self.writes.into_iter().map(WriteSlot::Present).collect(),
        };
        let author = Arc::clone(&credential.principal);
        VerifiedBatch {
            batch,
            id,
            author,
            digests,
        }
    }
}

impl Batch {
    /// Checks the form, the author's right and the signature. It reads no clock, so every node and
    /// client gets the same result. An error completes "the write …".
    pub fn verify(self, root: &Root, entry: &KeyspaceEntry) -> Result<VerifiedBatch, &'static str> {
        const NOT_SIGNED: &str = "is not what its author signed";
        // The cheap checks come first, so that a batch that fails one costs no hashing.
        let header = &self.header;
        let author = (root.verify(&self.chain).ok())
            .filter(|author| author.key == header.author && author.may(Right::Write, &entry.name))
            .ok_or("has no certificate that allows it")?;
        self.check_form(entry, &author)?;
        let digest = |slot: &WriteSlot| match slot {
            WriteSlot::Present(write) => write.digest(header.key_epoch),
            WriteSlot::Omitted(digest) => *digest,
        };
        let digests: Vec<Digest> = self.slots.iter().map(digest).collect();
        if digest_of_all(&digests) != header.writes {
            return Err(NOT_SIGNED);
        }
        let id = header.id();
        root.verify_signed(&self.chain, DOMAIN, &id.0, &self.signature)
            .map_err(|_| NOT_SIGNED)?;
        Ok(VerifiedBatch {
            batch: self,
            id,
            author,
            digests,
        })
    }

    /// The writes that are not omitted.
    pub fn writes(&self) -> impl Iterator<Item = &Write> {
        self.slots.iter().filter_map(|slot| match slot {
            WriteSlot::Present(write) => Some(write),
            WriteSlot::Omitted(_) => None,
        })
    }

    pub(super) fn size_bytes(&self) -> usize {
        let chain: usize = self.chain.der().iter().map(Bytes::len).sum();
        let writes: usize = self.writes().map(Write::size_bytes).sum();
        chain + writes + self.slots.len() * size_of::<Digest>() + self.header.causes.size_bytes()
    }

    fn check_form(&self, entry: &KeyspaceEntry, author: &Principal) -> Result<(), &'static str> {
        let Header { time, causes, .. } = &self.header;
        if self.header.keyspace != entry.id {
            return Err("is for another keyspace");
        }
        if self.slots.len() > MAX_WRITES
            || self.writes().any(|write| write.key.len() > MAX_KEY_BYTES)
            || self.writes().map(Write::size_bytes).sum::<usize>() > MAX_BYTES
            || causes.entries.keys().any(|key| key.len() > MAX_KEY_BYTES)
            || causes.frontiers.len() > MAX_FRONTIERS
            || causes.size_bytes() > MAX_CAUSES_BYTES
        {
            return Err("is too large");
        }
        if !tracks_causes(entry) && *causes != Context::default() {
            return Err("has causes, and the keyspace has none");
        }
        if causes.time >= *time || causes.entries.values().any(|seen| seen.time > causes.time) {
            return Err("is stamped before one of its causes");
        }
        let may_reseal = |old: Stamp| {
            entry.is_secret()
                && old.resealed.is_none()
                && old.time < *time
                && (old.writer.has_key(&author.key) || author.may(Right::Admin, &entry.name))
        };
        let mut resealed = self.writes().filter_map(|write| write.reseals);
        if !resealed.all(may_reseal) {
            return Err("takes over a timestamp that is not its author's");
        }
        Ok(())
    }
}

impl VerifiedBatch {
    /// The batch as it travels.
    pub fn batch(&self) -> &Batch {
        &self.batch
    }

    /// What its author signed.
    pub fn header(&self) -> &Header {
        &self.batch.header
    }

    /// The header's id, computed once.
    pub fn id(&self) -> Digest {
        self.id
    }

    pub(super) fn author(&self) -> &Principal {
        &self.author
    }

    /// The writes' digests, one for each slot.
    pub(super) fn digests(&self) -> &[Digest] {
        &self.digests
    }

    /// The writes that are present, each with its slot's index and its stamp.
    pub fn versions(&self) -> impl Iterator<Item = (usize, &Write, Stamp)> {
        let header = self.header();
        let slots = self.batch.slots.iter().zip(&self.digests).enumerate();
        slots.filter_map(|(index, (slot, &digest))| {
            let WriteSlot::Present(write) = slot else {
                return None;
            };
            let stamp = match write.reseals {
                Some(original) => Stamp {
                    resealed: Some((header.key_epoch, digest)),
                    ..original
                },
                None => Stamp {
                    time: header.time,
                    writer: Writer::new(&header.author, header.nonce),
                    digest,
                    resealed: None,
                },
            };
            Some((index, write, stamp))
        })
    }

    /// The version that one of its [`versions`](Self::versions) makes.
    pub fn version(&self, write: &Write, stamp: Stamp) -> Version {
        Version {
            stamp,
            batch: self.id,
            key_epoch: self.header().key_epoch,
            is_tombstone: write.value.is_none(),
        }
    }

    /// Omits the writes in these slots.
    pub fn omit(&mut self, slots: impl IntoIterator<Item = usize>) {
        for index in slots {
            self.batch.slots[index] = WriteSlot::Omitted(self.digests[index]);
        }
    }

    /// Whether no write is omitted.
    pub(super) fn is_whole(&self) -> bool {
        self.batch.writes().count() == self.digests.len()
    }

    /// Whether it has anything but tombstones, which need no encryption key.
    pub(super) fn has_values(&self) -> bool {
        self.batch.writes().any(|write| write.value.is_some())
    }
}

fn digest_of_all(digests: &[Digest]) -> Digest {
    let bytes: Vec<u8> = digests.iter().flat_map(|digest| digest.0).collect();
    Digest::of_parts("causal writes", &[&bytes])
}
