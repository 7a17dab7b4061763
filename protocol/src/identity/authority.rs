//! The keys that sign certificates, and the rule that a delegate grants no more than it has.

use std::time::Duration;

use quorate_engine::{Error, Result};

use super::principal::not_permitted;
use super::{
    Chain, Credential, Grant, Principal, Right, Rights, Role, Root, SecretKey, Signature, date,
};
use crate::ids::Time;

pub const DAY: Duration = Duration::from_secs(24 * 60 * 60);

/// What a certificate says of its holder.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Terms {
    pub name: String,
    pub role: Role,
    pub rights: Rights,
    pub delegate: bool,
    pub not_after: Time,
}

impl Terms {
    pub fn node(name: &str, not_after: Time) -> Self {
        let rights = Rights::from_iter([Grant::everywhere(Right::Store)]);
        Self {
            role: Role::Node,
            ..Self::client(name, rights, not_after)
        }
    }

    pub fn client(name: &str, rights: Rights, not_after: Time) -> Self {
        Self {
            name: name.to_owned(),
            role: Role::Client,
            rights,
            delegate: false,
            not_after,
        }
    }

    /// A delegate with every right.
    pub fn administrator(name: &str, not_after: Time) -> Self {
        Self {
            delegate: true,
            ..Self::client(name, Rights::all(), not_after)
        }
    }

    pub fn of(principal: &Principal) -> Self {
        let Principal {
            name,
            role,
            rights,
            delegate,
            not_after,
            ..
        } = principal.clone();
        Self {
            name,
            role,
            rights,
            delegate,
            not_after,
        }
    }

    /// The rule of delegation, checked both on issuing and on verifying.
    pub(super) fn check_within(&self, issuer: &Self) -> Result<()> {
        let (name, issuer_name) = (&self.name, &issuer.name);
        let reason = if !issuer.delegate || issuer.role == Role::Node {
            "it is not a delegate".to_owned()
        } else if let Some(grant) = self.rights.beyond(&issuer.rights) {
            format!("it lacks the right {grant} itself")
        } else if self.role == Role::Node && !issuer.rights.allow(Right::Store, None) {
            "it lacks the right store:*, which a node needs".to_owned()
        } else if self.not_after > issuer.not_after {
            format!("its own ends sooner, on {}", date(issuer.not_after))
        } else {
            return Ok(());
        };
        Err(not_permitted(format!(
            "{issuer_name} may not issue the certificate of {name}: {reason}"
        )))
    }
}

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

    /// Issuing fails unless the credential is a delegate's.
    pub fn from_credential(credential: &Credential) -> Self {
        Self {
            root: credential.root.clone(),
            chain: credential.chain.clone(),
            terms: Terms::of(&credential.principal),
            key: credential.key.clone(),
        }
    }

    pub fn root(&self) -> &Root {
        &self.root
    }

    /// The certificates between this authority and the root: none if it is the root.
    pub fn chain(&self) -> &Chain {
        &self.chain
    }

    pub fn terms(&self) -> &Terms {
        &self.terms
    }

    pub fn key(&self) -> &SecretKey {
        &self.key
    }

    pub fn sign(&self, domain: &str, message: &[u8]) -> Signature {
        self.key.sign(domain, message)
    }
}
