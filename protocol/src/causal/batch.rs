//! Writes as they are signed and sent: many under one signature, and each provable without the rest.

use std::sync::Arc;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::{Context, Stamp, Version, Writer, tracks_causes};
use crate::catalog::KeyspaceEntry;
use crate::codec::encode;
use crate::identity::{Chain, Credential, Principal, PublicKey, Right, Root, Signature};
use crate::ids::{Digest, KeyEpoch, KeyspaceId, Time};
use crate::runtime::{MAX_KEY_BYTES, MAX_VALUE_BYTES};
use crate::secrecy::SEAL_OVERHEAD;

const DOMAIN: &str = "causal batch";
pub(super) const MAX_WRITES: usize = 256;
/// Of keys and values: enough for the largest write.
const MAX_BYTES: usize = MAX_KEY_BYTES + MAX_VALUE_BYTES + SEAL_OVERHEAD;
/// A session with a larger context must fold it before it can write.
pub(super) const MAX_CAUSES_BYTES: usize = 64 << 10;
pub(super) const MAX_FRONTIERS: usize = 64;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Write {
    pub key: Bytes,
    /// `None` deletes.
    pub value: Option<Bytes>,
    /// The version whose value this is, if it is only being put under a newer key.
    pub reseals: Option<Stamp>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Slot {
    Present(Write),
    /// The digest of a write that was superseded, or not asked for.
    Omitted(Digest),
}

/// What is signed. Its digest is the batch's id.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Header {
    pub keyspace: KeyspaceId,
    pub author: PublicKey,
    pub nonce: [u8; 8],
    pub time: Time,
    pub key_epoch: KeyEpoch,
    /// The author's context. It is empty in a monotonic keyspace.
    pub causes: Context,
    /// The digest of the writes' digests.
    pub writes: Digest,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Batch {
    pub header: Header,
    pub chain: Chain,
    pub signature: Signature,
    pub slots: Vec<Slot>,
}

/// A batch before it is signed.
#[derive(Clone, Debug, Default)]
pub struct Draft {
    pub keyspace: KeyspaceId,
    pub nonce: [u8; 8],
    pub time: Time,
    pub key_epoch: KeyEpoch,
    pub causes: Context,
    pub writes: Vec<Write>,
}

/// A batch that is well formed, and signed by a client whose certificate allows it. Whether that
/// certificate still stands is another matter.
#[derive(Clone, Debug)]
pub struct Verified {
    batch: Batch,
    id: Digest,
    author: Arc<Principal>,
    digests: Vec<Digest>,
}

impl Write {
    /// The write that made `version`, if this is its key and its value.
    pub(super) fn of(key: Bytes, value: Option<Bytes>, version: &Version) -> Option<Self> {
        let stamp = version.stamp;
        let write = Self {
            key,
            value,
            reseals: stamp.resealed.map(|_| stamp.original()),
        };
        (write.digest(version.key_epoch) == stamp.write_digest()).then_some(write)
    }

    pub fn digest(&self, key_epoch: KeyEpoch) -> Digest {
        let rest = encode(&(key_epoch, self.value.is_some(), self.reseals));
        let value = self.value.as_deref().unwrap_or_default();
        Digest::of_parts("causal write", &[&rest, &self.key, value])
    }

    pub(super) fn size_bytes(&self) -> usize {
        self.key.len() + self.value.as_ref().map_or(0, Bytes::len)
    }
}

impl Header {
    pub fn id(&self) -> Digest {
        Digest::of_parts(DOMAIN, &[&encode(self)])
    }
}

impl Draft {
    pub fn sign(self, credential: &Credential) -> Verified {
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
            slots: self.writes.into_iter().map(Slot::Present).collect(),
        };
        let author = Arc::clone(&credential.principal);
        Verified {
            batch,
            id,
            author,
            digests,
        }
    }
}

impl Batch {
    /// Everyone reaches the same verdict, at any time. A refusal completes "the batch …".
    pub fn verify(self, root: &Root, entry: &KeyspaceEntry) -> Result<Verified, &'static str> {
        let header = &self.header;
        let author = root.verify(&self.chain).ok();
        let author = author
            .filter(|author| author.key == header.author && author.may(Right::Write, &entry.name))
            .ok_or("has no certificate that allows it")?;
        self.check_form(entry, &author)?;
        let digest = |slot: &Slot| match slot {
            Slot::Present(write) => write.digest(header.key_epoch),
            Slot::Omitted(digest) => *digest,
        };
        let digests: Vec<Digest> = self.slots.iter().map(digest).collect();
        let id = header.id();
        if digest_of_all(&digests) != header.writes
            || !author.key.verify(DOMAIN, &id.0, &self.signature)
        {
            return Err("is not what its author signed");
        }
        Ok(Verified {
            batch: self,
            id,
            author,
            digests,
        })
    }

    pub fn writes(&self) -> impl Iterator<Item = &Write> {
        self.slots.iter().filter_map(|slot| match slot {
            Slot::Present(write) => Some(write),
            Slot::Omitted(_) => None,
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

impl Verified {
    pub fn batch(&self) -> &Batch {
        &self.batch
    }

    pub fn header(&self) -> &Header {
        &self.batch.header
    }

    pub fn id(&self) -> Digest {
        self.id
    }

    pub fn author(&self) -> &Principal {
        &self.author
    }

    /// One for each slot.
    pub fn digests(&self) -> &[Digest] {
        &self.digests
    }

    /// The writes that are present, each with its slot's index and its stamp.
    pub fn versions(&self) -> impl Iterator<Item = (usize, &Write, Stamp)> {
        let header = self.header();
        let slots = self.batch.slots.iter().zip(&self.digests).enumerate();
        slots.filter_map(|(index, (slot, &digest))| {
            let Slot::Present(write) = slot else {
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

    /// Omits the writes in these slots.
    pub fn omit(&mut self, slots: impl IntoIterator<Item = usize>) {
        for index in slots {
            self.batch.slots[index] = Slot::Omitted(self.digests[index]);
        }
    }

    pub fn is_whole(&self) -> bool {
        self.batch.writes().count() == self.digests.len()
    }

    /// Whether it carries anything that was sealed.
    pub fn has_values(&self) -> bool {
        self.batch.writes().any(|write| write.value.is_some())
    }
}

fn digest_of_all(digests: &[Digest]) -> Digest {
    let bytes: Vec<u8> = digests.iter().flat_map(|digest| digest.0).collect();
    Digest::of_parts("causal writes", &[&bytes])
}
