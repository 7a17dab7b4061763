//! Transactions as their client signed them.
//!
//! Concurrency control is optimistic. A transaction's read set names what it saw by hash, so it can
//! have run against any copy of the data, even a false one: it applies only if the committed
//! state still reads the same.

use std::collections::BTreeMap;
use std::fmt;
use std::str::FromStr;
use std::sync::Arc;

use bytes::Bytes;
use quorate_engine::{Error, ErrorKind, Result};
use serde::{Deserialize, Serialize};

use crate::codec::{decode, encode};
use crate::identity::{Chain, Credential, Principal, Right, Root, Signature};
use crate::ids::{Digest, KeyEpoch, KeyspaceId};
use crate::runtime::{MAX_KEY_BYTES, MAX_VALUE_BYTES, Span};

const DOMAIN: &str = "voting submission";
/// The most that one transaction may hold, with what it read.
pub(super) const MAX_TRANSACTION_BYTES: usize = 96 << 20;
/// Room for what is added to a value, or to a transaction, before it is signed.
const VALUE_OVERHEAD_BYTES: usize = 1 << 10;
const SUBMISSION_OVERHEAD_BYTES: usize = 4 << 20;

/// A value as nodes keep it: the epoch of the key that sealed it, then its bytes.
pub fn stored_value(epoch: KeyEpoch, sealed: &[u8]) -> Bytes {
    [&epoch.0.to_be_bytes()[..], sealed].concat().into()
}

/// The inverse of [`stored_value`].
pub(super) fn split_stored(stored: &Bytes) -> Option<(KeyEpoch, Bytes)> {
    let epoch = u32::from_be_bytes(*stored.first_chunk()?);
    Some((KeyEpoch(epoch), stored.slice(4..)))
}

/// Something that a transaction saw, and that must still be so when it commits.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Read {
    /// One key, present or not.
    Key {
        /// Where the key is.
        keyspace: KeyspaceId,
        /// The user's key.
        key: Bytes,
        /// The hash of the stored value. `None` if there was none.
        value: Option<Digest>,
    },
    /// Every row of a span, so that a phantom is a conflict too.
    Range {
        /// Where the span is.
        keyspace: KeyspaceId,
        /// The part that the scan covered.
        span: Span,
        /// What it held.
        rows: RowsDigest,
    },
}

impl Read {
    /// A read of `key` that found `stored`.
    pub fn key(keyspace: KeyspaceId, key: Bytes, stored: Option<&Bytes>) -> Self {
        let value = stored.map(|stored| Digest::of(stored));
        Self::Key {
            keyspace,
            key,
            value,
        }
    }

    pub(super) fn keyspace(&self) -> KeyspaceId {
        let (Self::Key { keyspace, .. } | Self::Range { keyspace, .. }) = self;
        *keyspace
    }
}

/// A running hash of the rows of a span, in its direction.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct RowsDigest {
    pub(super) count: u64,
    digest: Digest,
}

impl RowsDigest {
    #[must_use]
    pub(super) fn with(self, key: &[u8], stored: &[u8]) -> Self {
        Self {
            count: self.count + 1,
            digest: Digest::of_parts("voting rows", &[&self.digest.0, key, stored]),
        }
    }
}

/// A put or a delete.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Write {
    /// Where the key is.
    pub keyspace: KeyspaceId,
    /// The user's key.
    pub key: Bytes,
    /// From [`stored_value`]. `None` deletes.
    pub stored: Option<Bytes>,
}

/// What one transaction read and would write.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Update {
    /// The read set.
    pub reads: Vec<Read>,
    /// Never empty in a valid submission.
    pub writes: Vec<Write>,
}

impl Update {
    /// The rights that the update needs, with repeats.
    pub(super) fn rights(&self) -> impl Iterator<Item = (Right, KeyspaceId)> {
        let reads = self.reads.iter().map(|read| (Right::Read, read.keyspace()));
        let writes = self.writes.iter();
        reads.chain(writes.map(|write| (Right::Write, write.keyspace)))
    }
}

/// How a transaction ended. It depends on the committed state alone.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Verdict {
    /// All its writes applied.
    Committed,
    /// None of its writes applied.
    Aborted(AbortReason),
}

/// Why a transaction in a voting keyspace changed nothing.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, thiserror::Error)]
#[non_exhaustive]
pub enum AbortReason {
    /// Something that it had read was changed first.
    #[error("another transaction changed what it had read")]
    Conflict,
    /// Its author's certificate was revoked first.
    #[error("its author's certificate was revoked")]
    Revoked,
    /// One of its keyspaces was dropped first.
    #[error("one of its keyspaces was dropped")]
    KeyspaceDropped,
    /// A secret keyspace was re-keyed first.
    #[error("its values were encrypted under a key that has been replaced")]
    KeyReplaced,
    /// Too many rounds passed before it came to a vote.
    #[error("it did not come to a vote in time")]
    Expired,
}

/// Names a submitted transaction. Its text form can be kept, and parsed after a restart.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct SubmissionId {
    /// The last round in which it may apply. Its outcome can be forgotten some time after.
    pub(super) expires: u64,
    pub(super) digest: Digest,
}

impl fmt::Display for SubmissionId {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let digest = blake3::Hash::from_bytes(self.digest.0);
        write!(formatter, "{}-{digest}", self.expires)
    }
}

impl FromStr for SubmissionId {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let parse = || {
            let (expires, digest) = text.split_once('-')?;
            Some(Self {
                expires: expires.parse().ok()?,
                digest: Digest(blake3::Hash::from_hex(digest).ok()?.into()),
            })
        };
        parse().ok_or_else(|| Error::invalid(format!("{text:?} is not a transaction's id")))
    }
}

/// What the author of a submission signs.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Contents {
    /// The last round in which it may apply.
    pub expires: u64,
    /// Tells apart two calls that ask for the same thing.
    pub nonce: [u8; 16],
    /// The keyspaces' names. Certificates grant rights by name, so checking them needs no catalog.
    pub names: BTreeMap<KeyspaceId, String>,
    /// Each commits or aborts by itself.
    pub updates: Vec<Update>,
}

/// Some transactions of one client, under one signature. Unverified.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Submission {
    contents: Bytes,
    chain: Chain,
    signature: Signature,
}

/// A submission whose author signed it and was granted the rights for it.
#[derive(Debug)]
#[non_exhaustive]
pub struct VerifiedSubmission {
    /// Names it in the committed state.
    pub id: SubmissionId,
    /// Who signed it.
    pub author: Arc<Principal>,
    /// Decoded.
    pub contents: Contents,
}

impl Submission {
    /// Also returns the id under which its outcome will be kept.
    pub fn sign(contents: &Contents, author: &Credential) -> (SubmissionId, Self) {
        let encoded = encode(contents);
        let id = SubmissionId {
            expires: contents.expires,
            digest: identify(&encoded, &author.chain),
        };
        let submission = Self {
            contents: encoded,
            chain: author.chain.clone(),
            signature: author.sign(DOMAIN, &id.digest.0),
        };
        (id, submission)
    }

    pub(super) fn bytes(&self) -> usize {
        self.contents.len() + self.chain.der().iter().map(Bytes::len).sum::<usize>()
    }

    /// Checks the signature, the rights and the sizes. That needs neither a clock nor a catalog, so
    /// every node comes to the same result.
    pub fn authorize(&self, root: &Root) -> Result<VerifiedSubmission> {
        if self.contents.len() > MAX_TRANSACTION_BYTES + SUBMISSION_OVERHEAD_BYTES {
            return Err(Error::too_large("transaction", self.bytes(), "96 MiB"));
        }
        // The chain comes first, so that a stranger's submission costs no hashing.
        let author = root.verify(&self.chain)?;
        let digest = identify(&self.contents, &self.chain);
        if root
            .verify_signed(&self.chain, DOMAIN, &digest.0, &self.signature)
            .is_err()
        {
            let message = format!("{} did not sign the transaction", author.name);
            return Err(Error::new(ErrorKind::NotPermitted, message));
        }
        // Checked before decoding, since that can allocate many times the submission's size.
        if !author.rights.allow_somewhere(Right::Write) {
            let message = format!("the certificate of {} has no right to write", author.name);
            return Err(Error::new(ErrorKind::NotPermitted, message));
        }
        let malformed = || Error::invalid("the transaction is malformed");
        let contents: Contents = decode(&self.contents).map_err(|_| malformed())?;
        if contents.updates.is_empty() {
            return Err(malformed());
        }
        for update in &contents.updates {
            for (right, keyspace) in update.rights() {
                let name = contents.names.get(&keyspace).ok_or_else(malformed)?;
                check_right(&author, right, name)?;
            }
            let sizes = 4..=MAX_VALUE_BYTES + VALUE_OVERHEAD_BYTES;
            let fits = |write: &Write| {
                write.key.len() <= MAX_KEY_BYTES
                    && (write.stored.as_ref()).is_none_or(|stored| sizes.contains(&stored.len()))
            };
            if update.writes.is_empty() || !update.writes.iter().all(fits) {
                return Err(malformed());
            }
        }
        let expires = contents.expires;
        Ok(VerifiedSubmission {
            id: SubmissionId { expires, digest },
            author,
            contents,
        })
    }
}

pub(super) fn check_right(author: &Principal, right: Right, keyspace: &str) -> Result<()> {
    if author.may(right, keyspace) {
        return Ok(());
    }
    let name = &author.name;
    let message = format!("the certificate of {name} lacks the right {right}:{keyspace}");
    Err(Error::new(ErrorKind::NotPermitted, message))
}

fn identify(contents: &[u8], chain: &Chain) -> Digest {
    Digest::of_parts(DOMAIN, &[contents, &encode(chain)])
}
