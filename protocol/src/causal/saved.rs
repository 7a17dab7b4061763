//! A context as nodes keep it between sessions: signed, so that a node can at worst hide it.

use serde::{Deserialize, Serialize};

use super::Context;
use crate::codec::encode;
use crate::identity::{Chain, Credential, PublicKey, Root, Signature};
use crate::ids::{Digest, KeyspaceId};

const DOMAIN: &str = "causal context";
pub(super) const MAX_SAVED_BYTES: usize = 1 << 20;
pub(super) const MAX_REPLACED: usize = 256;
pub(super) const MAX_NAME_BYTES: usize = 64;

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Snapshot {
    pub keyspace: KeyspaceId,
    /// Which of its owner's sessions it belongs to.
    pub session: String,
    /// How often the session was reset. Contexts from before the last reset are ignored.
    pub resets: u64,
    /// The ids of the saved contexts that were merged into this one.
    pub replaces: Vec<Digest>,
    pub context: Context,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct SavedContext {
    pub snapshot: Snapshot,
    pub chain: Chain,
    pub signature: Signature,
}

impl Snapshot {
    pub fn id(&self) -> Digest {
        Digest::of_parts(DOMAIN, &[&encode(self)])
    }

    pub fn sign(self, credential: &Credential) -> SavedContext {
        SavedContext {
            chain: credential.chain.clone(),
            signature: credential.sign(DOMAIN, &self.id().0),
            snapshot: self,
        }
    }
}

impl SavedContext {
    /// Whose it is, if it is genuine, within the limits, and for this keyspace.
    pub(super) fn owner(&self, root: &Root, keyspace: KeyspaceId) -> Option<PublicKey> {
        let snapshot = &self.snapshot;
        let key = root.verify(&self.chain).ok()?.key;
        let is_valid = snapshot.keyspace == keyspace
            && snapshot.session.len() <= MAX_NAME_BYTES
            && snapshot.replaces.len() <= MAX_REPLACED
            && snapshot.context.size_bytes() <= MAX_SAVED_BYTES
            && key.verify(DOMAIN, &snapshot.id().0, &self.signature);
        is_valid.then_some(key)
    }
}
