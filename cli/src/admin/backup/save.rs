//! `quorate cluster backup`. One that fails removes its folder.

use std::fs;
use std::path::PathBuf;

use clap::Args;
use quorate::{Client, Db, Result};
use quorate_protocol::catalog::{Catalog, KeyspaceEntry};
use quorate_protocol::identity::Right;
use quorate_replication::folder::create_private_folder;

use super::{Manifest, Saved, VERSION, copy};
use crate::failure::{Failure, Outcome};
use crate::options::Options;
use crate::output::note;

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
        manifest.write(&db)?;
        Ok(manifest)
    }
}
