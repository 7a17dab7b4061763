//! What a verified chain of certificates says about its holder.

use std::time::Duration;

use quorate_engine::{Error, ErrorKind, Result};

use super::{PublicKey, Right, Rights};
use crate::ids::Time;

/// The kind of process that a certificate is for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Role {
    /// Stores and relays data, and can neither read nor write it as a client.
    Node,
    /// Reads, writes or administers, as far as its rights go.
    Client,
}

/// The holder of a verified chain. Only [`Root::verify`](super::Root::verify) makes one, and it
/// may since have expired or been revoked.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Principal {
    /// Chosen by the issuer, and not unique. The key is what tells principals apart.
    pub name: String,
    /// The holder's identity, under which its signatures verify.
    pub key: PublicKey,
    /// Whether it is a node or a client.
    pub role: Role,
    /// What its certificate grants. Ask [`may`](Self::may), which also applies the role.
    pub rights: Rights,
    /// Whether it may issue certificates.
    pub delegate: bool,
    /// When it expires, which is no later than any of its issuers does.
    pub not_after: Time,
    /// Its own name, then those of the delegates above it.
    pub lineage: Vec<String>,
}

impl Principal {
    /// Whether it has `right` over `keyspace`. Whatever its certificate lists, a node may only
    /// store, so that the credential on a stolen disk reads no secret. A client may never store.
    pub fn may(&self, right: Right, keyspace: &str) -> bool {
        self.role_allows(right) && self.rights.allow(right, Some(keyspace))
    }

    /// Whether it has `right` over all keyspaces, present and future.
    pub fn may_everywhere(&self, right: Right) -> bool {
        self.role_allows(right) && self.rights.allow(right, None)
    }

    fn role_allows(&self, right: Right) -> bool {
        (self.role == Role::Node) == (right == Right::Store)
    }

    /// Fails if the certificate has expired at `now`. The start of its lifetime is not checked, so
    /// that a slow clock does not refuse a new certificate.
    pub fn check_time(&self, now: Time) -> Result<()> {
        if now <= self.not_after {
            return Ok(());
        }
        let (name, date) = (&self.name, date(self.not_after));
        Err(not_permitted(format!(
            "the certificate of {name} expired on {date}; renew it with `quorate cert renew {name}`"
        )))
    }
}

pub(super) fn not_permitted(message: impl Into<String>) -> Error {
    Error::new(ErrorKind::NotPermitted, message)
}

/// The day of `time` in UTC, as `2031-04-09`.
pub fn date(time: Time) -> String {
    const END_OF_YEAR_9999: Duration = Duration::from_secs(253_402_300_799);
    let since_1970 = Duration::from_micros(time.0).min(END_OF_YEAR_9999);
    (rcgen::date_time_ymd(1970, 1, 1) + since_1970)
        .date()
        .to_string()
}
