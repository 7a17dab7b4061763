//! What a verified chain of certificates says about its holder.

use std::time::Duration;

use quorate_engine::{Error, ErrorKind, Result};

use super::{PublicKey, Right, Rights};
use crate::ids::Time;

const MAX_NAME_BYTES: usize = 64;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Role {
    Node,
    Client,
}

/// Only [`Root::verify`](super::Root::verify) makes one.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Principal {
    /// Chosen by the issuer, and not unique. The key is what tells principals apart.
    pub name: String,
    pub key: PublicKey,
    pub role: Role,
    pub rights: Rights,
    /// Whether it may issue certificates.
    pub delegate: bool,
    /// No later than that of any certificate above it.
    pub not_after: Time,
    /// Its own name, then those of the delegates above it.
    pub lineage: Vec<String>,
}

impl Principal {
    /// A node may store and nothing else, so that a stolen disk opens nothing. A client never may.
    pub fn may(&self, right: Right, keyspace: &str) -> bool {
        self.plays(right) && self.rights.allow(right, Some(keyspace))
    }

    pub fn may_everywhere(&self, right: Right) -> bool {
        self.plays(right) && self.rights.allow(right, None)
    }

    fn plays(&self, right: Right) -> bool {
        (self.role == Role::Node) == (right == Right::Store)
    }

    /// Only the end of the lifetime counts: a slow clock must not refuse a new certificate.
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

/// Names of members, clients and replicated keyspaces go into certificates and folder names.
pub fn check_name(kind: &str, name: &str) -> Result<()> {
    let plain = |byte: u8| byte.is_ascii_alphanumeric() || b"._-".contains(&byte);
    if (1..=MAX_NAME_BYTES).contains(&name.len())
        && name.bytes().all(plain)
        && !name.starts_with(['.', '-'])
    {
        return Ok(());
    }
    Err(Error::invalid(format!(
        "{name:?} cannot name a {kind}: use 1 to {MAX_NAME_BYTES} ASCII letters, digits, '_', '.' \
         or '-', and start with neither of the last two"
    )))
}
