//! `quorate cluster backup` and `restore`: every keyspace's policy and values, read and written as
//! a client would. A backup holds no node's state, so restoring one cannot roll a node back.
//!
//! A backup is a local database with the same keyspaces, and one more that holds the manifest.
//! The manifest is written last: without it the backup is unfinished.

use std::fs;
use std::path::{Path, PathBuf};

use clap::Args;
use indicatif::ProgressBar;
use quorate::{Batch, Client, Config, Db, Policy, Result, SharedKeyspace, Value};
use quorate_replication::catalog::{Catalog, KeyspaceEntry};
use quorate_replication::folder::create_private_folder;
use quorate_replication::identity::Right;
use serde::{Deserialize, Serialize};

use crate::failure::{Failure, Outcome, Status};
use crate::options::Options;
use crate::output::{count, note};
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

/// Copy every keyspace's policy and values into a new local database, beside live traffic
///
/// Each value is one that its key had during the backup. For a backup of one moment, pause the writers.
#[derive(Args)]
#[command(after_help = "Example:\n  quorate cluster backup monday --cluster cluster/admin.toml")]
pub struct Backup {
    /// The folder to create
    new_dir: PathBuf,
    /// Include the secret keyspaces, DECRYPTED
    #[arg(long)]
    with_secrets: bool,
    /// Leave the secret keyspaces out
    #[arg(long, conflicts_with = "with_secrets")]
    without_secrets: bool,
}

/// Create a backup's keyspaces in a cluster, and fill them
///
/// A keyspace that exists already keeps its own policy.
#[derive(Args)]
#[command(after_help = "Example:\n  quorate cluster restore monday --cluster new/admin.toml")]
pub struct Restore {
    /// A folder from `cluster backup`
    dir: PathBuf,
    /// Write into keyspaces that hold data, as when resuming; keys that the backup lacks stay
    #[arg(long)]
    overwrite: bool,
}

impl Backup {
    pub fn run(self, options: &Options) -> Outcome {
        let client = options.connect()?;
        let catalog = client.admin().catalog()?;
        let entries = self.choose(&client, &catalog)?;
        create_private_folder(&self.new_dir)?;
        let manifest = self.write(&client, &catalog, &entries).inspect_err(|_| {
            fs::remove_dir_all(&self.new_dir).ok();
        })?;
        note(format!(
            "Saved {} in {}.",
            manifest.summary(),
            self.new_dir.display()
        ));
        Ok(())
    }

    fn choose<'a>(&self, client: &Client, catalog: &'a Catalog) -> Outcome<Vec<&'a KeyspaceEntry>> {
        let mut chosen = Vec::new();
        for entry in catalog.keyspaces.values() {
            if entry.is_secret() && self.without_secrets {
                note(format!("Leaving out the secret keyspace {}.", entry.name));
            } else if entry.is_secret() && !self.with_secrets {
                return Err(Failure::usage(format!(
                    "keyspace {} is secret, and a backup would hold it decrypted; choose \
                     --with-secrets or --without-secrets",
                    entry.name
                )));
            } else {
                catalog.authorize(
                    &client.link().credential().principal,
                    Right::Read,
                    &entry.name,
                )?;
                chosen.push(&**entry);
            }
        }
        Ok(chosen)
    }

    fn write(
        &self,
        client: &Client,
        catalog: &Catalog,
        entries: &[&KeyspaceEntry],
    ) -> Result<Manifest> {
        let db = Db::open(&self.new_dir)?;
        let mut manifest = Manifest {
            version: VERSION,
            keyspaces: Vec::new(),
        };
        for entry in entries {
            let (name, target) = (&entry.name, db.keyspace(&entry.name)?);
            let keys = copy(name, client.keyspace(name)?.iter(), |batch| {
                target.apply_batch(batch)
            })?;
            let mut policy = entry.policy.request();
            if entry.pinned {
                policy = policy.on(entry
                    .destination()
                    .iter()
                    .map(|&node| catalog.name_of(node)));
            }
            let (secret, counter) = (entry.is_secret(), entry.policy.counter());
            manifest.keyspaces.push(Saved {
                name: name.clone(),
                policy,
                secret,
                counter,
                keys,
            });
        }
        let text = serde_json::to_vec(&manifest).expect("a manifest has a JSON form");
        db.keyspace(MANIFEST_KEYSPACE)?.insert(MANIFEST_KEY, text)?;
        Ok(manifest)
    }
}

impl Restore {
    pub fn run(self, options: &Options) -> Outcome {
        let db = Config::new().path(&self.dir).read_only(true).open()?;
        let manifest = Manifest::read(&db, &self.dir)?;
        let client = options.connect()?;
        let catalog = client.admin().catalog()?;
        for saved in &manifest.keyspaces {
            self.check(saved, &db, &client, &catalog)?;
        }
        for saved in &manifest.keyspaces {
            saved.restore(&db, &client, &catalog).map_err(|error| {
                let advice = "part of the backup may be restored; run again with --overwrite";
                Failure::new(Status::Unavailable, format!("{error}; {advice}"))
            })?;
        }
        note(format!("Restored {}.", manifest.summary()));
        Ok(())
    }

    /// All that can be known before the first write.
    fn check(&self, saved: &Saved, db: &Db, client: &Client, catalog: &Catalog) -> Outcome {
        let name = &saved.name;
        let refuse = |why: &str| {
            Err(Failure::usage(format!(
                "cannot restore keyspace {name}: {why}"
            )))
        };
        if saved
            .rows(db)?
            .try_fold(0, |keys, row| row.map(|_| keys + 1))?
            != saved.keys
        {
            let message = format!("keyspace {name} has been changed since the backup was taken");
            return Err(Failure::new(Status::Damaged, message));
        }
        catalog.authorize(&client.link().credential().principal, Right::Write, name)?;
        let Ok(entry) = catalog.keyspace_named(name) else {
            return match client
                .admin()
                .dry_run(true)
                .create_keyspace(name, saved.policy.clone())
                .map_err(Failure::from)
            {
                Err(failure) if failure.status == Status::Usage => refuse(&format!(
                    "{}; create it first, with a policy that fits",
                    failure.message
                )),
                outcome => outcome.map(drop),
            };
        };
        if saved.secret && !entry.is_secret() {
            refuse("it was secret, and the one in this cluster is not")
        } else if saved.counter != entry.policy.counter() {
            refuse("only one of the two is a counter keyspace")
        } else if !self.overwrite && client.keyspace(name)?.first()?.is_some() {
            refuse("it holds data; give --overwrite to write over that")
        } else {
            Ok(())
        }
    }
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

    fn summary(&self) -> String {
        let keys = self.keyspaces.iter().map(|saved| saved.keys).sum();
        format!(
            "{} of {}",
            count(keys, "key"),
            count(self.keyspaces.len() as u64, "keyspace")
        )
    }
}

impl Saved {
    fn rows(&self, db: &Db) -> Result<impl Iterator<Item = Result<(Value, Value)>> + use<>> {
        let keyspace = db.existing_keyspace(&self.name)?;
        Ok(keyspace.into_iter().flat_map(|keyspace| keyspace.iter()))
    }

    fn restore(&self, db: &Db, client: &Client, catalog: &Catalog) -> Result<()> {
        if catalog.keyspace_named(&self.name).is_err() {
            client
                .admin()
                .create_keyspace(&self.name, self.policy.clone())?;
        }
        let target = client.keyspace(&self.name)?;
        if self.counter {
            return self
                .rows(db)?
                .try_for_each(|row| set_counter(&target, &row?));
        }
        copy(&self.name, self.rows(db)?, |batch| target.load(batch))?;
        target.flush()
    }
}

/// Adds what is missing from the total, so that a second restore does not double it.
fn set_counter(counters: &SharedKeyspace, (key, total): &(Value, Value)) -> Result<()> {
    let number = |text: &[u8]| {
        let number = str::from_utf8(text)
            .ok()
            .and_then(|text| text.parse::<i128>().ok());
        number.ok_or_else(|| quorate::Error::invalid("a counter's total is not a number"))
    };
    let present = counters.get(key)?;
    let mut missing = number(total)? - present.as_deref().map_or(Ok(0), number)?;
    let mut exists = present.is_some();
    while missing != 0 || !exists {
        let amount = missing.clamp(i64::MIN.into(), i64::MAX.into());
        counters.add(key, amount as i64)?;
        (missing, exists) = (missing - amount, true);
    }
    Ok(())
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
