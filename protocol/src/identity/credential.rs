//! All that a node or a client needs to prove who it is, and to check others.

use std::sync::Arc;

use quorate_engine::{Error, Result};

use super::{Chain, Principal, Root, SecretKey, Signature};

/// A verified chain with its secret key. Cheap to clone.
#[derive(Clone, Debug)]
pub struct Credential {
    /// The cluster's trust anchor, against which peers are verified too.
    pub root: Root,
    /// The certificates that it shows to peers.
    pub chain: Chain,
    /// The key that the first certificate certifies.
    pub key: SecretKey,
    /// What the chain proves.
    pub principal: Arc<Principal>,
}

impl Credential {
    /// Verifies `chain`, and that `key` belongs to it. Expiry is not checked.
    pub fn new(root: Root, chain: Chain, key: SecretKey) -> Result<Self> {
        let principal = root.verify(&chain)?;
        if principal.key != key.public() {
            return Err(Error::invalid(format!(
                "the key does not belong to the certificate of {}",
                principal.name
            )));
        }
        Ok(Self {
            root,
            chain,
            key,
            principal,
        })
    }

    /// The same key under a later certificate.
    pub fn renewed(&self, chain: Chain) -> Result<Self> {
        Self::new(self.root.clone(), chain, self.key.clone())
    }

    /// Signs `message` for the purpose `domain`; see [`SecretKey::sign`].
    pub fn sign(&self, domain: &str, message: &[u8]) -> Signature {
        self.key.sign(domain, message)
    }
}
