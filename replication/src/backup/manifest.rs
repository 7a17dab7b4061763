//! A backup's manifest: its keyspaces with their policies and sizes, stored as one JSON value.
//!
//! The names of the fields are part of the format.

use std::path::Path;

use quorate_engine::{Db, Error, ErrorKind, Result};
use quorate_protocol::policy::Policy;
use serde::{Deserialize, Serialize};

/// No keyspace of a cluster can have this name.
const MANIFEST_KEYSPACE: &str = ".cluster";
const MANIFEST_KEY: &str = "manifest";
const VERSION: u64 = 1;

/// What a backup of a cluster holds.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct BackupSummary {
    /// The names of its keyspaces, in the order in which they were created.
    pub keyspaces: Vec<String>,
    /// How many keys they have in all.
    pub keys: u64,
}

#[derive(Serialize, Deserialize)]
pub(super) struct Manifest {
    version: u64,
    pub keyspaces: Vec<SavedKeyspace>,
}

#[derive(Serialize, Deserialize)]
pub(super) struct SavedKeyspace {
    pub name: String,
    /// The request that creates the keyspace again.
    pub policy: Policy,
    pub secret: bool,
    pub counter: bool,
    /// Lets a restore notice that keys were added to the backup, or removed from it.
    pub keys: u64,
}

impl Manifest {
    pub(super) fn new(keyspaces: Vec<SavedKeyspace>) -> Self {
        let version = VERSION;
        Self { version, keyspaces }
    }

    /// Reads the manifest of `db`. Errors name `folder`, from which `db` was opened.
    pub(super) fn read(db: &Db, folder: &Path) -> Result<Self> {
        let refuse = |kind, why: &str| Error::new(kind, format!("{} {why}", folder.display()));
        let keyspace = db.existing_keyspace(MANIFEST_KEYSPACE)?;
        let text = keyspace
            .map(|keyspace| keyspace.get(MANIFEST_KEY))
            .transpose()?
            .flatten()
            .ok_or_else(|| refuse(ErrorKind::Invalid, "is not a finished backup of a cluster"))?;
        // The version comes first, since a later format need not parse as this one.
        let fields: serde_json::Value = serde_json::from_slice(&text).unwrap_or_default();
        if fields["version"]
            .as_u64()
            .is_some_and(|version| version != VERSION)
        {
            let why = "is a backup in a later format; use a newer release";
            return Err(refuse(ErrorKind::Unsupported, why));
        }
        serde_json::from_value(fields).map_err(|error| {
            let message = format!("the backup's manifest is damaged: {error}");
            Error::new(ErrorKind::Damaged, message)
        })
    }

    pub(super) fn write(&self, db: &Db) -> Result<()> {
        let text = serde_json::to_vec(self).expect("a manifest has only strings as keys");
        db.keyspace(MANIFEST_KEYSPACE)?.insert(MANIFEST_KEY, text)
    }

    pub(super) fn into_summary(self) -> BackupSummary {
        BackupSummary {
            keys: self.keyspaces.iter().map(|saved| saved.keys).sum(),
            keyspaces: self.keyspaces.into_iter().map(|saved| saved.name).collect(),
        }
    }
}
