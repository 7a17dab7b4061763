//! The keys that sign certificates: the root's, and those of its delegates.

use quorate_engine::{Error, Result};

use super::{Chain, Credential, Root, SecretKey, Signature, Terms};

/// A key that signs certificates: the root's or a delegate's.
#[derive(Clone, Debug)]
pub struct Authority {
    root: Root,
    /// Empty for the root.
    chain: Chain,
    terms: Terms,
    key: SecretKey,
}

impl Authority {
    /// The root authority. Fails unless `key` is the one that `root` certifies.
    pub fn from_root(root: Root, key: SecretKey) -> Result<Self> {
        if root.key() != key.public() {
            return Err(Error::invalid(
                "the key does not belong to the root certificate",
            ));
        }
        Ok(Self {
            terms: root.terms().clone(),
            chain: Chain::default(),
            root,
            key,
        })
    }

    /// Acts with a client's credential. Issuing then fails unless that is a delegate's.
    pub fn from_credential(credential: &Credential) -> Self {
        Self {
            root: credential.root.clone(),
            chain: credential.chain.clone(),
            terms: Terms::of(&credential.principal),
            key: credential.key.clone(),
        }
    }

    /// The trust anchor that its certificates lead to.
    pub fn root(&self) -> &Root {
        &self.root
    }

    /// The certificates between this authority and the root: none if it is the root.
    pub fn chain(&self) -> &Chain {
        &self.chain
    }

    /// Its own terms, which bound those that it can issue.
    pub fn terms(&self) -> &Terms {
        &self.terms
    }

    /// The key with which it signs.
    pub fn key(&self) -> &SecretKey {
        &self.key
    }

    /// Signs `message` for the purpose `domain`; see [`SecretKey::sign`].
    pub fn sign(&self, domain: &str, message: &[u8]) -> Signature {
        self.key.sign(domain, message)
    }
}
