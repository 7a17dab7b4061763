//! `quorate cluster upgrade`: the last step of a rolling upgrade.

use clap::Args;

use crate::failure::Outcome;
use crate::options::Options;
use crate::output::note;

const CONSEQUENCES: &str = "\
Raising the feature level cannot be undone: once it is proposed, no member can go back to 0.1.0.
Clients of that release go on using the quorum, counter, monotonic and causal keyspaces that they
know, until one changes. Their other calls fail, and say to upgrade. They also refuse a credential
file that a newer client has used since, as this command does.";

/// Raise the cluster's feature level, once every member runs this release
///
/// Until then the cluster uses nothing new, and any member can go back to its old release. While a
/// member is old, or does not answer within --timeout, this names it and exits with status 3.
#[derive(Args)]
#[command(after_help = "Examples:
  quorate cluster upgrade --dry-run
  quorate cluster upgrade")]
pub(crate) struct Upgrade {
    /// Check every member, and change nothing
    #[arg(long)]
    dry_run: bool,
}

impl Upgrade {
    pub(crate) fn run(self, options: &Options) -> Outcome {
        let admin = options.connect()?.admin().dry_run(self.dry_run);
        let before = admin.status()?.feature_level;
        if before == 1 {
            note(CONSEQUENCES);
        }
        let after = admin.upgrade()?;
        note(if after == before {
            format!("The cluster is at feature level {after} already.")
        } else if self.dry_run {
            format!("Every member supports feature level {after}. Nothing was changed.")
        } else {
            format!("Raised the feature level from {before} to {after}.")
        });
        Ok(())
    }
}
