//! What a certificate grants, and the rule that a delegate grants no more than it has.

use std::time::Duration;

use quorate_engine::Result;

use super::principal::not_permitted;
use super::{Grant, Principal, Right, Rights, Role, date};
use crate::ids::Time;

/// The unit in which lifetimes of certificates are given.
pub const DAY: Duration = Duration::from_secs(24 * 60 * 60);

/// What a certificate says of its holder.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Terms {
    /// The subject's common name. It need not be unique.
    pub name: String,
    /// Whether the holder is a node or a client.
    pub role: Role,
    /// What the holder may do, and at most what it may grant as a delegate.
    pub rights: Rights,
    /// Whether the holder may issue certificates: an intermediate CA.
    pub delegate: bool,
    /// When the certificate expires. X.509 keeps whole seconds only.
    pub not_after: Time,
}

impl Terms {
    /// A node's terms: it may store every keyspace, and do nothing else.
    pub fn node(name: &str, not_after: Time) -> Self {
        let rights = Rights::from_iter([Grant::everywhere(Right::Store)]);
        Self {
            role: Role::Node,
            ..Self::client(name, rights, not_after)
        }
    }

    /// A client's terms, without the power to issue certificates.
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

    /// The terms of `principal`'s own certificate, as a renewal needs them.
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

    /// The rule of delegation: `issuer` must be a delegate with all of these rights, and must not
    /// expire sooner. It is checked both on issuing and on verifying.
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
