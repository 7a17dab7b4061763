//! All that a node or a client needs to prove who it is, and to check others.

use std::sync::Arc;

use quorate_engine::{Error, Result};

use super::{Chain, Principal, Root, SecretKey, Signature};

/// Cheap to clone.
#[derive(Clone, Debug)]
pub struct Credential {
    pub root: Root,
    pub chain: Chain,
    pub key: SecretKey,
    pub principal: Arc<Principal>,
}

impl Credential {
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

    pub fn sign(&self, domain: &str, message: &[u8]) -> Signature {
        self.key.sign(domain, message)
    }
}
