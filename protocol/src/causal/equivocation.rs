//! The proof that a writer signed two values with one timestamp.

use std::fmt;

use bytes::Bytes;

use super::batch::{Batch, VerifiedBatch};
use super::quote::quote_key;
use crate::catalog::KeyspaceEntry;
use crate::codec::{decode, encode};
use crate::identity::Root;

const FORMAT_VERSION: u32 = 1;

/// A writer signed two values of one key with the same timestamp, which only a faulty one does.
///
/// All readers come to agree on one of the two, but neither should be relied on.
#[derive(Clone, PartialEq, Eq)]
pub struct Equivocation {
    key: Bytes,
    writer: String,
    proof: Bytes,
}

impl Equivocation {
    /// The key that was given two values.
    pub fn key(&self) -> &[u8] {
        &self.key
    }

    /// The name on the writer's certificate.
    pub fn writer(&self) -> &str {
        &self.writer
    }

    /// Both signed writes, in a form that any client of the cluster can check.
    pub fn proof(&self) -> &[u8] {
        &self.proof
    }

    /// The proof, if the two batches have one author and a pair of twins.
    pub(super) fn between(one: &VerifiedBatch, other: &VerifiedBatch) -> Option<Self> {
        let (_, write, _) = one.versions().find(|(_, write, stamp)| {
            let mut others = other.versions();
            others.any(|(_, twin, twins)| twin.key == write.key && twins.is_twin_of(stamp))
        })?;
        (one.author().key == other.author().key).then(|| Self {
            key: write.key.clone(),
            writer: one.author().name.clone(),
            proof: encode(&(FORMAT_VERSION, one.batch(), other.batch())),
        })
    }

    /// What `proof` proves, if anything.
    #[doc(hidden)]
    pub fn check(proof: &[u8], root: &Root, entry: &KeyspaceEntry) -> Option<Self> {
        let (FORMAT_VERSION, one, other) = decode::<(u32, Batch, Batch)>(proof).ok()? else {
            return None;
        };
        let verify = |batch: Batch| batch.verify(root, entry).ok();
        Self::between(&verify(one)?, &verify(other)?)
    }
}

impl fmt::Display for Equivocation {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (writer, key) = (&self.writer, quote_key(&self.key));
        write!(
            formatter,
            "{writer} signed two values of {key} with one timestamp, so do not rely on either; \
             `quorate cert revoke {writer}` shuts that writer out"
        )
    }
}

impl fmt::Debug for Equivocation {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (writer, key) = (&self.writer, quote_key(&self.key));
        write!(formatter, "Equivocation of {writer} on {key}")
    }
}
