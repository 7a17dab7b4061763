//! Whom a catalog lets in, and what it lets them do.

use quorate_engine::{Error, ErrorKind, Result};

use super::Catalog;
use crate::identity::{Principal, Right, Role};
use crate::ids::Time;

impl Catalog {
    /// Whether the holder of a verified certificate may speak to the cluster at all.
    pub fn admits(&self, principal: &Principal, now: Time) -> Result<()> {
        self.check_admitted(principal)?;
        principal.check_time(now)
    }

    /// The part of [`admits`](Self::admits) that needs no clock.
    ///
    /// A node is admitted by its key, whoever signed its certificate: revoking an
    /// administrator must not take down the members that it once added.
    pub fn check_admitted(&self, principal: &Principal) -> Result<()> {
        let name = &principal.name;
        let reason = match principal.role {
            Role::Node if self.member_with_key(&principal.key).is_some() => return Ok(()),
            Role::Node
                if self
                    .former
                    .values()
                    .any(|member| member.key == principal.key) =>
            {
                format!("node {name} has been removed from the cluster")
            }
            // The other side may know of a change that has yet to arrive here.
            Role::Node => {
                let message = format!("node {name} is not known to be a member");
                return Err(Error::new(ErrorKind::Unavailable, message));
            }
            Role::Client => match principal
                .lineage
                .iter()
                .find(|name| self.revoked.contains(*name))
            {
                None => return Ok(()),
                Some(revoked) if revoked == name => format!("the certificate of {name} is revoked"),
                Some(issuer) => {
                    format!("the certificate of {name} comes from {issuer}, which is revoked")
                }
            },
        };
        Err(Error::new(ErrorKind::NotPermitted, reason))
    }

    /// Checks that the principal is admitted and has the right. It does not look at the time.
    pub fn authorize(&self, principal: &Principal, right: Right, keyspace: &str) -> Result<()> {
        self.check_admitted(principal)?;
        if principal.may(right, keyspace) {
            return Ok(());
        }
        Err(lacks(principal, right, keyspace))
    }

    /// Checks that the principal may change members, revoke certificates and upgrade.
    pub fn authorize_administrator(&self, principal: &Principal) -> Result<()> {
        self.check_admitted(principal)?;
        check_administrator(principal)
    }
}

/// The part of [`Catalog::authorize_administrator`] that needs no catalog.
pub(crate) fn check_administrator(principal: &Principal) -> Result<()> {
    if principal.may_everywhere(Right::Admin) {
        return Ok(());
    }
    Err(lacks(principal, Right::Admin, "*"))
}

fn lacks(principal: &Principal, right: Right, keyspace: &str) -> Error {
    let name = &principal.name;
    let message = format!("the certificate of {name} lacks the right {right}:{keyspace}");
    Error::new(ErrorKind::NotPermitted, message)
}
