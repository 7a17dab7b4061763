//! Events, and the proof that a member equivocated: that it signed two histories.

use std::collections::BTreeMap;

use bytes::Bytes;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::codec::{decode, encode};
use crate::identity::{PublicKey, SecretKey, Signature};
use crate::ids::{Digest, NodeId};

const DOMAIN: &str = "quorate gossip event 1";

/// An event that is accepted must fit in one message, with the rest of a supply.
const MAX_PAYLOAD_BYTES: usize = 104 << 20;
const MAX_HEADS: usize = 1024;

/// Names one log of one cluster, so that an event signed for it means nothing in another.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Realm(Digest);

impl Realm {
    pub(crate) fn new(cluster: &impl Serialize, log_name: &str) -> Self {
        let parts = [&encode(cluster), log_name.as_bytes()];
        Self(Digest::of_parts("quorate gossip realm 1", &parts))
    }
}

/// A place in a chain, with the digest of the event there.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Head {
    /// The first event has sequence 1.
    pub sequence: u64,
    /// All zeros at sequence 0.
    pub digest: Digest,
}

/// A version vector, with hashes.
pub type Heads = BTreeMap<NodeId, Head>;

/// Names an event and, through the hash chain, all of its author's earlier ones.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct EventId {
    /// Its place in its author's chain.
    pub sequence: u64,
    /// The member that signed it.
    pub author: NodeId,
    /// Covers the whole header but the signature.
    pub digest: Digest,
}

/// The signed part of an event.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Header {
    /// The member whose chain this is.
    pub author: NodeId,
    /// The place in that chain, from 1.
    pub sequence: u64,
    /// The digest of the author's previous event.
    pub previous: Digest,
    /// A Lamport clock: greater than that of every event that the author held.
    pub depth: u64,
    /// What the author held of the other chains: its receipts.
    pub heads: Heads,
    /// The payload's hash, so that a header alone is evidence.
    pub payload: Digest,
    /// The author's, over the event's digest.
    pub signature: Signature,
}

impl Header {
    /// The event's id. This does not check the signature.
    pub fn id(&self, realm: Realm) -> EventId {
        let place = (self.author, self.sequence, self.previous, self.depth);
        EventId {
            sequence: self.sequence,
            author: self.author,
            digest: digest(realm, place, &self.heads, self.payload),
        }
    }

    /// The event's id, if `key` signed it.
    pub fn verify(&self, realm: Realm, key: &PublicKey) -> Option<EventId> {
        let id = self.id(realm);
        (self.heads.len() <= MAX_HEADS && key.verify(DOMAIN, &id.digest.0, &self.signature))
            .then_some(id)
    }
}

fn digest(
    realm: Realm,
    place: (NodeId, u64, Digest, u64),
    heads: &Heads,
    payload: Digest,
) -> Digest {
    Digest::of(&encode(&(realm.0, place, heads, payload)))
}

/// An event as it is sent and stored. Nothing in it is believed until it is a [`VerifiedEvent`].
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Event {
    /// Signed by the author.
    pub header: Header,
    /// Encoded by the log's host.
    pub payload: Bytes,
}

impl Event {
    /// Signs the event that follows `after` in the chain of `author`.
    pub fn sign(
        realm: Realm,
        (author, key): (NodeId, &SecretKey),
        after: Head,
        depth: u64,
        heads: Heads,
        payload: Bytes,
    ) -> Self {
        let sequence = after.sequence + 1;
        let payload_digest = Digest::of(&payload);
        let place = (author, sequence, after.digest, depth);
        let signature = key.sign(DOMAIN, &digest(realm, place, &heads, payload_digest).0);
        let header = Header {
            author,
            sequence,
            previous: after.digest,
            depth,
            heads,
            payload: payload_digest,
            signature,
        };
        Self { header, payload }
    }

    /// `None` unless `key` signed it, and its payload is intact and decodes.
    pub fn verify<P: DeserializeOwned>(
        self,
        realm: Realm,
        key: &PublicKey,
    ) -> Option<VerifiedEvent<P>> {
        (self.payload.len() <= MAX_PAYLOAD_BYTES).then_some(())?;
        let id = self.header.verify(realm, key)?;
        (Digest::of(&self.payload) == self.header.payload).then_some(())?;
        VerifiedEvent::from_stored(id, self)
    }
}

/// An event whose signature and payload have been checked.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct VerifiedEvent<P> {
    /// Computed from the header.
    pub id: EventId,
    /// As it is stored and relayed.
    pub event: Event,
    /// Decoded.
    pub payload: P,
}

impl<P: DeserializeOwned> VerifiedEvent<P> {
    /// For an event that this node verified before it stored it.
    pub(crate) fn from_stored(id: EventId, event: Event) -> Option<Self> {
        let payload = decode(&event.payload).ok()?;
        Some(Self { id, event, payload })
    }
}

/// Two signed events that cannot both be in one chain. Anyone with the author's key can check it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Conviction {
    /// The earlier of the two, unless they share a place.
    pub first: Header,
    /// At the same place as `first`, or at the next place but following some other event.
    pub second: Header,
}

impl Conviction {
    /// The member that is accused.
    pub fn culprit(&self) -> NodeId {
        self.first.author
    }

    /// Whether `key` signed both events, and they conflict.
    pub fn verify(&self, realm: Realm, key: &PublicKey) -> bool {
        let ids = (
            self.first.verify(realm, key),
            self.second.verify(realm, key),
        );
        let (Some(first), Some(second)) = ids else {
            return false;
        };
        first.author == second.author
            && match second.sequence.checked_sub(first.sequence) {
                Some(0) => first.digest != second.digest,
                Some(1) => first.digest != self.second.previous,
                _ => false,
            }
    }
}
