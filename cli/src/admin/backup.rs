//! `quorate cluster backup` and `restore`.

use std::path::PathBuf;

use clap::Args;
use indicatif::ProgressBar;
use quorate::{BackupOptions, BackupProgress, BackupSummary, RestoreOptions, Result};

use crate::failure::{Failure, Outcome, Status};
use crate::options::Options;
use crate::output::{count, note};

/// Copy every keyspace's policy and values into a new local database, beside live traffic
///
/// Each value is one that its key had during the backup. For a backup of one moment, pause the writers.
#[derive(Args)]
#[command(after_help = "Example:\n  quorate cluster backup monday --cluster cluster/admin.toml")]
pub(crate) struct Backup {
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
    pub(crate) fn run(self, options: &Options) -> Outcome {
        let client = options.connect()?;
        let how = match (self.with_secrets, self.without_secrets) {
            (true, _) => BackupOptions::new().with_secrets(),
            (_, true) => BackupOptions::new().without_secrets(),
            _ => BackupOptions::new(),
        };
        let saved = with_spinner(|show| client.backup(&self.new_dir, &how, show))?;
        let (saved, folder) = (describe(&saved), self.new_dir.display());
        note(format!("Saved {saved} in {folder}."));
        Ok(())
    }
}

/// Create a backup's keyspaces in a cluster, and fill them
///
/// A keyspace that exists already keeps its own policy.
#[derive(Args)]
#[command(after_help = "Example:\n  quorate cluster restore monday --cluster new/admin.toml")]
pub(crate) struct Restore {
    /// A folder from `cluster backup`
    dir: PathBuf,
    /// Write into keyspaces that hold data, as when resuming; keys that the backup lacks stay
    #[arg(long)]
    overwrite: bool,
}

impl Restore {
    pub(crate) fn run(self, options: &Options) -> Outcome {
        let client = options.connect()?;
        let how = RestoreOptions::new().overwrite(self.overwrite);
        let restored = with_spinner(|show| client.restore(&self.dir, &how, show));
        let restored = restored.map_err(|error| {
            if !error.may_have_happened() {
                return Failure::from(error);
            }
            let advice = "part of the backup may be restored; run again with --overwrite";
            Failure::new(Status::Unavailable, format!("{error}; {advice}"))
        })?;
        note(format!("Restored {}.", describe(&restored)));
        Ok(())
    }
}

/// Runs `copy`, and shows the progress that it reports.
fn with_spinner(
    copy: impl FnOnce(&dyn Fn(&BackupProgress)) -> Result<BackupSummary>,
) -> Result<BackupSummary> {
    let spinner = ProgressBar::new_spinner();
    let copied = copy(&|progress| match progress {
        BackupProgress::SkippedSecret { keyspace, .. } => {
            note(format!("Leaving out the secret keyspace {keyspace}."));
        }
        BackupProgress::Copied { keyspace, keys, .. } => {
            spinner.set_message(format!("{keyspace}: {}", count(*keys, "key")));
        }
        _ => {}
    });
    spinner.finish_and_clear();
    copied
}

fn describe(backup: &BackupSummary) -> String {
    let keyspaces = count(backup.keyspaces.len() as u64, "keyspace");
    format!("{} of {keyspaces}", count(backup.keys, "key"))
}
