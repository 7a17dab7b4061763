//! An intent is one try at a write. This module also has the rule for when two intents conflict.

use std::collections::BTreeMap;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::signed::Signed;
use super::version::{Kind, Version};
use crate::ids::{Digest, KeyEpoch};
use crate::runtime::{MAX_KEY_BYTES, MAX_VALUE_BYTES, Span};
use crate::secrecy::SEAL_OVERHEAD;

/// A resolver that finishes a put reads all its keys in one request.
pub(super) const MAX_PUT_CHANGES: usize = 1024;

/// One try at a write, without its values. A writer that tries again makes a new one.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Intent {
    /// Also its name.
    pub version: Version,
    /// In key order.
    pub changes: Vec<Change>,
    /// Empty for a put.
    pub read_set: ReadSet,
    /// The writer's signature, where nodes may be Byzantine.
    pub signed: Option<Signed>,
}

/// What an intent does to one key.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Change {
    /// Never encrypted.
    pub key: Bytes,
    /// `None` deletes.
    pub content: Option<Content>,
}

/// What is known of a value without its bytes. It describes the ciphertext, if there is one.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Content {
    /// In bytes.
    pub len: u32,
    /// Which key it is encrypted under, in a secret keyspace.
    pub key_epoch: KeyEpoch,
    /// The hash of the whole value, where nodes may be Byzantine.
    pub digest: Option<Digest>,
}

/// What a transaction read, which must still be current when it commits.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct ReadSet {
    /// The row that each key had.
    pub keys: BTreeMap<Bytes, Seen>,
    /// Within these, every key that is not in `keys` had no row.
    pub spans: Vec<Span>,
}

/// The row that a read found. The default is no row at all.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Seen {
    /// The row's version.
    pub version: Version,
    /// False for a tombstone.
    pub live: bool,
}

impl ReadSet {
    pub(super) fn is_empty(&self) -> bool {
        self.keys.is_empty() && self.spans.is_empty()
    }

    /// What the transaction found at `key`, if it looked.
    pub(super) fn seen(&self, key: &[u8]) -> Option<Seen> {
        let in_span = || self.spans.iter().any(|span| span.contains(key));
        let listed = self.keys.get(key).copied();
        listed.or_else(|| in_span().then(Seen::default))
    }

    /// Whether `intent` would replace something that was read.
    pub(super) fn is_threatened_by(&self, intent: &Intent) -> bool {
        let is_replaced = |change: &Change| {
            let seen = self.seen(&change.key);
            seen.is_some_and(|seen| seen.version < intent.version)
        };
        !self.is_empty() && intent.changes.iter().any(is_replaced)
    }
}

impl Intent {
    /// Which of the changes is to `key`.
    pub(super) fn position(&self, key: &[u8]) -> Option<usize> {
        let changes = &self.changes;
        changes
            .binary_search_by(|change| change.key[..].cmp(key))
            .ok()
    }

    pub(super) fn value_bytes(&self) -> u64 {
        let contents = self.changes.iter().filter_map(|change| change.content);
        contents.map(|content| u64::from(content.len)).sum()
    }

    /// A node holds no two intents that conflict, so they are never both on a write quorum.
    ///
    /// A write may pass over an undecided put, which takes its place in the order whenever it is
    /// decided. It may not pass over a transaction, which has yet to take effect at one instant.
    pub(super) fn conflicts_with(&self, other: &Self) -> bool {
        let lower = self.version.min(other.version);
        self.read_set.is_threatened_by(other)
            || other.read_set.is_threatened_by(self)
            || lower.kind == Kind::Transaction && self.shares_a_key_with(other)
    }

    fn shares_a_key_with(&self, other: &Self) -> bool {
        if self.changes.len() > other.changes.len() {
            return other.shares_a_key_with(self);
        }
        let mut changes = self.changes.iter();
        changes.any(|change| other.position(&change.key).is_some())
    }

    pub(super) fn is_well_formed(&self) -> bool {
        let fits = |change: &Change| {
            let len = change.content.map_or(0, |content| content.len as usize);
            change.key.len() <= MAX_KEY_BYTES && len <= MAX_VALUE_BYTES + SEAL_OVERHEAD
        };
        self.changes.iter().all(fits)
            && self.changes.is_sorted_by(|one, next| one.key < next.key)
            && self
                .read_set
                .keys
                .keys()
                .all(|key| key.len() <= MAX_KEY_BYTES)
            && (self.version.kind == Kind::Transaction
                || self.read_set.is_empty() && self.changes.len() <= MAX_PUT_CHANGES)
    }
}
