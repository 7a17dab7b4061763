//! What a certificate allows, by keyspace. No right implies another.

use std::collections::BTreeSet;
use std::fmt;
use std::str::FromStr;

use quorate_engine::{Error, Result};
use serde::{Deserialize, Serialize};

use super::check_name;

/// One kind of access to a keyspace.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[non_exhaustive]
pub enum Right {
    /// Hold and relay data as a node. A delegate needs it to issue nodes' certificates.
    Store,
    /// Read, and finish the writes of others.
    Read,
    /// Write and delete.
    Write,
    /// Create, move, re-key and drop. Over all keyspaces, also change members and revoke.
    Admin,
}

/// A right over one keyspace or all of them, written `read:users` or `read:*`.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Grant {
    right: Right,
    keyspace: Option<String>,
}

/// The grants of one certificate.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Rights(BTreeSet<Grant>);

impl Right {
    const ALL: [Self; 4] = [Self::Store, Self::Read, Self::Write, Self::Admin];

    fn word(self) -> &'static str {
        match self {
            Self::Store => "store",
            Self::Read => "read",
            Self::Write => "write",
            Self::Admin => "admin",
        }
    }
}

impl Grant {
    /// The right over one keyspace, which need not exist yet.
    pub fn on(right: Right, keyspace: &str) -> Self {
        Self {
            right,
            keyspace: Some(keyspace.to_owned()),
        }
    }

    /// The right over every keyspace, present and future.
    pub fn everywhere(right: Right) -> Self {
        Self {
            right,
            keyspace: None,
        }
    }

    /// The kind of access that it gives.
    pub fn right(&self) -> Right {
        self.right
    }
}

impl Rights {
    /// Every right over every keyspace.
    pub fn all() -> Self {
        Right::ALL.into_iter().map(Grant::everywhere).collect()
    }

    /// Whether `right` is granted over `keyspace` or, with `None`, over all keyspaces.
    pub fn allow(&self, right: Right, keyspace: Option<&str>) -> bool {
        self.0.iter().any(|grant| {
            grant.right == right
                && grant
                    .keyspace
                    .as_deref()
                    .is_none_or(|own| Some(own) == keyspace)
        })
    }

    /// The first of these grants that `other` does not cover, if there is one.
    pub fn beyond(&self, other: &Self) -> Option<&Grant> {
        self.iter()
            .find(|grant| !other.allow(grant.right, grant.keyspace.as_deref()))
    }

    /// Whether `right` is granted over at least one keyspace.
    pub fn allow_somewhere(&self, right: Right) -> bool {
        self.0.iter().any(|grant| grant.right == right)
    }

    /// The grants, sorted by right and then by keyspace.
    pub fn iter(&self) -> impl Iterator<Item = &Grant> {
        self.0.iter()
    }

    pub(super) fn check_names(&self) -> Result<()> {
        let mut names = self.iter().filter_map(|grant| grant.keyspace.as_deref());
        names.try_for_each(|name| check_name("keyspace", name))
    }
}

impl FromIterator<Grant> for Rights {
    fn from_iter<I: IntoIterator<Item = Grant>>(grants: I) -> Self {
        Self(grants.into_iter().collect())
    }
}

impl FromStr for Grant {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let parts = text.split_once(':').and_then(|(word, keyspace)| {
            Some((
                Right::ALL.into_iter().find(|right| right.word() == word)?,
                keyspace,
            ))
        });
        match parts {
            Some((right, "*")) => Ok(Self::everywhere(right)),
            Some((right, name)) => check_name("keyspace", name).map(|()| Self::on(right, name)),
            None => Err(Error::invalid(format!(
                "{text:?} is not a right: write read, write, admin or store, a colon, and a \
                 keyspace or *, as in read:default"
            ))),
        }
    }
}

impl fmt::Display for Right {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(self.word())
    }
}

impl fmt::Display for Grant {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(
            formatter,
            "{}:{}",
            self.right,
            self.keyspace.as_deref().unwrap_or("*")
        )
    }
}
