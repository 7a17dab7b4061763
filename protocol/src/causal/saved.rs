//! A context as nodes keep it between sessions: signed, so that a node can at worst hide it.

use serde::{Deserialize, Serialize};

use super::context::Context;
use crate::codec::encode;
use crate::identity::{Chain, Credential, PublicKey, Root, Signature};
use crate::ids::{Digest, KeyspaceId};

const DOMAIN: &str = "causal context";
pub(super) const MAX_SAVED_BYTES: usize = 1 << 20;
pub(super) const MAX_REPLACED: usize = 256;
pub(super) const MAX_NAME_BYTES: usize = 64;

/// A session's context at one moment, as its owner signs it.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct ContextSnapshot {
    /// Keeps it from being replayed in another keyspace.
    pub keyspace: KeyspaceId,
    /// Which of its owner's sessions it belongs to.
    pub session: String,
    /// How often the session was reset. Contexts from before the last reset are ignored.
    pub resets: u64,
    /// The ids of the saved contexts that were merged into this one.
    pub replaces: Vec<Digest>,
    /// What the session had seen.
    pub context: Context,
}

/// A signed snapshot, not yet checked.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct SavedContext {
    /// What the signature covers.
    pub snapshot: ContextSnapshot,
    /// The owner's certificates.
    pub chain: Chain,
    /// The owner's, over the snapshot's id.
    pub signature: Signature,
}

impl ContextSnapshot {
    pub(super) fn id(&self) -> Digest {
        Digest::of_parts(DOMAIN, &[&encode(self)])
    }

    /// Makes `credential` its owner.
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
        let is_well_formed = snapshot.keyspace == keyspace
            && snapshot.session.len() <= MAX_NAME_BYTES
            && snapshot.replaces.len() <= MAX_REPLACED
            && snapshot.context.size_bytes() <= MAX_SAVED_BYTES;
        if !is_well_formed {
            return None;
        }
        let signer = root.verify_signed(&self.chain, DOMAIN, &snapshot.id().0, &self.signature);
        Some(signer.ok()?.key)
    }
}
