//! The commands on a whole local database: `check`, `backup` and `compact`.

use std::path::PathBuf;

use clap::Args;
use indicatif::HumanBytes;
use quorate::Config;

use crate::failure::{Failure, Outcome, Status};
use crate::options::Options;
use crate::output::{count, print};

/// Read all of a local database and report any damage
#[derive(Args)]
#[command(
    after_help = "The database is never changed. Any damage gives exit status 4, salvaged or not.

Examples:
  quorate check --db data
  quorate check --db data --salvage rescued"
)]
pub(crate) struct Check {
    /// Copy what is sound into a new database, and list what is lost
    #[arg(long, value_name = "NEW_DIR")]
    salvage: Option<PathBuf>,
}

impl Check {
    pub(crate) fn run(self, options: &Options) -> Outcome {
        let folder = options.db()?;
        let report = match &self.salvage {
            Some(new_folder) => quorate::salvage(&folder, new_folder)?,
            None => quorate::check(&folder)?,
        };
        let (keys, keyspaces) = (
            count(report.keys, "key"),
            count(report.keyspaces, "keyspace"),
        );
        let contents = format!("{keys} in {keyspaces}, {}", HumanBytes(report.bytes));
        let summary = match &self.salvage {
            Some(new_folder) => format!("copied {contents} to {}", new_folder.display()),
            None if report.is_sound() => format!("sound: {contents}"),
            None => format!("readable: {contents}"),
        };
        let losses = report.losses.iter().map(|loss| format!("lost: {loss}"));
        let printed = losses.chain([summary]).try_for_each(print);
        if report.is_sound() {
            return printed;
        }
        let advice = match self.salvage {
            Some(_) => "the copy lacks what is listed as lost",
            None => "restore a backup, or copy what is sound with --salvage NEW_DIR",
        };
        Err(Failure::new(
            Status::Damaged,
            format!("{} is damaged; {advice}", folder.display()),
        ))
    }
}

/// Copy a local database into a new folder, which is then a database itself
#[derive(Args)]
#[command(after_help = "Example:\n  quorate backup --db data data-monday")]
pub(crate) struct Backup {
    /// A folder that is empty or does not exist
    new_dir: PathBuf,
}

impl Backup {
    pub(crate) fn run(self, options: &Options) -> Outcome {
        let db = Config::new().path(options.db()?).read_only(true).open()?;
        db.backup(&self.new_dir)?;
        print(format_args!("backed up to {}", self.new_dir.display()))
    }
}

pub(crate) fn compact(options: &Options) -> Outcome {
    let db = Config::new().path(options.db()?).create(false).open()?;
    let before = HumanBytes(db.stats()?.disk_bytes);
    db.compact()?;
    print(format_args!(
        "compacted from {before} to {}",
        HumanBytes(db.stats()?.disk_bytes)
    ))
}
