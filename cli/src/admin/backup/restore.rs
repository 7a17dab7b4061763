//! `quorate cluster restore`. It checks every keyspace before it writes to any.

use std::path::PathBuf;

use clap::Args;
use quorate::{Client, Config, Db, Result, SharedKeyspace, Value};
use quorate_protocol::catalog::Catalog;
use quorate_protocol::identity::Right;

use super::{Manifest, Saved, copy};
use crate::failure::{Failure, Outcome, Status};
use crate::options::Options;
use crate::output::note;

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
