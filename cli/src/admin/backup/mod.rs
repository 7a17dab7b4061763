//! `quorate cluster backup` and `restore`: every keyspace's policy and values, read and written as
//! a client would. A backup holds no node's state, so restoring one cannot roll a node back.
//!
//! A backup is a local database with the same keyspaces, and one more that holds the manifest.
//! The manifest is written last: without it the backup is unfinished.

mod restore;
mod save;

use std::path::Path;

use indicatif::ProgressBar;
use quorate::{Batch, Db, Policy, Result, Value};
use serde::{Deserialize, Serialize};

pub use self::restore::Restore;
pub use self::save::Backup;
use crate::failure::{Failure, Outcome, Status};
use crate::output::count;
use crate::target::is_full;

/// No keyspace of a cluster can have this name.
const MANIFEST_KEYSPACE: &str = ".cluster";
const MANIFEST_KEY: &str = "manifest";
const VERSION: u64 = 1;

#[derive(Serialize, Deserialize)]
struct Manifest {
    version: u64,
    keyspaces: Vec<Saved>,
}

#[derive(Serialize, Deserialize)]
struct Saved {
    name: String,
    policy: Policy,
    secret: bool,
    counter: bool,
    keys: u64,
}

impl Manifest {
    fn read(db: &Db, folder: &Path) -> Outcome<Self> {
        let refuse = |why: &str| Failure::usage(format!("{} {why}", folder.display()));
        let keyspace = db.existing_keyspace(MANIFEST_KEYSPACE)?;
        let text = keyspace
            .map(|keyspace| keyspace.get(MANIFEST_KEY))
            .transpose()?
            .flatten();
        let text = text.ok_or_else(|| refuse("is not a finished backup of a cluster"))?;
        let fields: serde_json::Value = serde_json::from_slice(&text).unwrap_or_default();
        if fields["version"]
            .as_u64()
            .is_some_and(|version| version != VERSION)
        {
            return Err(refuse("is a backup in a later format; use a newer release"));
        }
        serde_json::from_value(fields).map_err(|error| {
            Failure::new(
                Status::Damaged,
                format!("the backup's manifest is damaged: {error}"),
            )
        })
    }

    fn write(&self, db: &Db) -> Result<()> {
        let text = serde_json::to_vec(self).expect("a manifest has a JSON form");
        db.keyspace(MANIFEST_KEYSPACE)?.insert(MANIFEST_KEY, text)
    }

    fn summary(&self) -> String {
        let keys = self.keyspaces.iter().map(|saved| saved.keys).sum();
        format!(
            "{} of {}",
            count(keys, "key"),
            count(self.keyspaces.len() as u64, "keyspace")
        )
    }
}

/// Returns how many keys there were.
fn copy(
    keyspace: &str,
    rows: impl Iterator<Item = Result<(Value, Value)>>,
    write: impl Fn(Batch) -> Result<()>,
) -> Result<u64> {
    let progress = ProgressBar::new_spinner();
    let (mut rows, mut copied) = (rows.peekable(), 0);
    while rows.peek().is_some() {
        let mut batch = Batch::new();
        while !is_full(&batch) {
            let Some((key, value)) = rows.next().transpose()? else {
                break;
            };
            batch.insert(key, value);
        }
        copied += batch.len() as u64;
        write(batch)?;
        progress.set_message(format!("{keyspace}: {}", count(copied, "key")));
    }
    progress.finish_and_clear();
    Ok(copied)
}
