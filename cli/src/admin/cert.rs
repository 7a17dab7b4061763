//! `quorate cert`: issuing and renewing, which work offline, and revoking, which takes a vote.

use std::path::{Path, PathBuf};

use clap::{Args, Subcommand};
use quorate::{CertificateRequest, Grant, Issuer};
use quorate_protocol::identity::date;
use quorate_replication::folder::{install_certificate, read_chain, read_holder};

use super::renew::Renew;
use crate::failure::Outcome;
use crate::options::Options;
use crate::output::note;

#[derive(Subcommand)]
pub enum Command {
    Issue(Issue),
    Renew(Renew),
    /// Put a certificate from `cert renew --out` into its credential file or node folder
    #[command(after_help = "Example:\n  quorate cert install reports.pem reports.toml")]
    Install {
        certificate: PathBuf,
        /// The credential file or node folder that has its key
        path: PathBuf,
    },
    /// Shut out, for good, every certificate of this name and all that they have issued
    #[command(after_help = "Example:\n  quorate cert revoke reports")]
    Revoke {
        name: String,
        /// Check it, and change nothing
        #[arg(long)]
        dry_run: bool,
    },
}

/// Write a new credential file; the cluster need not be reachable
#[derive(Args)]
#[command(after_help = "Examples:
  quorate cert issue reports --allow read:default --days 90 --out reports.toml
  quorate cert issue branch --allow 'read:*' --allow write:orders --delegate --out branch.toml
  quorate cert issue till-1 --allow write:orders --out till-1.toml --cluster branch.toml")]
pub struct Issue {
    name: String,
    /// read, write or admin, a colon, and a keyspace or *; none implies another
    #[arg(
        long,
        required = true,
        value_name = "RIGHT:KEYSPACE",
        value_delimiter = ','
    )]
    allow: Vec<Grant>,
    /// How long it lasts [default: 365, or as long as the issuer's]
    #[arg(long, value_name = "N")]
    days: Option<u32>,
    /// Let it issue certificates, within its own rights and lifetime
    #[arg(long)]
    delegate: bool,
    /// The file to create
    #[arg(long, value_name = "FILE")]
    out: PathBuf,
    /// Sign with the root authority, not with the --cluster credential
    #[arg(long, value_name = "DIR")]
    authority: Option<PathBuf>,
}

impl Command {
    pub fn run(self, options: &Options) -> Outcome {
        match self {
            Self::Issue(issue) => issue.run(options),
            Self::Renew(renew) => renew.run(options),
            Self::Install { certificate, path } => {
                install_certificate(&path, &read_chain(&certificate)?)?;
                tell_of(&path)
            }
            Self::Revoke { name, dry_run } => revoke(&name, dry_run, options),
        }
    }
}

impl Issue {
    fn run(self, options: &Options) -> Outcome {
        let mut request = CertificateRequest::new(self.name).delegate(self.delegate);
        request = self
            .allow
            .into_iter()
            .fold(request, CertificateRequest::allow);
        request = self
            .days
            .into_iter()
            .fold(request, CertificateRequest::days);
        issuer(options, self.authority.as_deref())?.issue(&request, &self.out)?;
        tell_of(&self.out)
    }
}

pub fn issuer(options: &Options, authority: Option<&Path>) -> Outcome<Issuer> {
    Ok(match (options.credential_file(), authority) {
        (Ok(file), Some(authority)) => Issuer::delegate(file)?.with_root(authority)?,
        (Err(_), Some(authority)) => Issuer::root(authority)?,
        (file, None) => Issuer::delegate(file?)?,
    })
}

pub fn tell_of(path: &Path) -> Outcome {
    let holder = &read_holder(path)?.principal;
    let rights: Vec<_> = holder.rights.iter().map(Grant::to_string).collect();
    let (path, name, end) = (path.display(), &holder.name, date(holder.not_after));
    note(format!(
        "{path} has the certificate of {name}, which allows {} until {end}.",
        rights.join(", ")
    ));
    Ok(())
}

fn revoke(name: &str, dry_run: bool, options: &Options) -> Outcome {
    let admin = options.connect()?.admin().dry_run(dry_run);
    let rights = issuer(options, None)?.rights_given(name);
    admin.revoke_with_rights(name, rights.clone())?;
    note(format!(
        "{} {name}.",
        if dry_run { "Would revoke" } else { "Revoked" }
    ));
    if rights.is_none() {
        note(
            "This credential has no record of issuing that name. If no delegate did, check the spelling.",
        );
    }
    for keyspace in admin
        .catalog()
        .iter()
        .flat_map(|catalog| catalog.keyspaces.values())
    {
        if keyspace.keys.due().is_some() {
            note(format!(
                "Next, use `quorate keyspace rekey {}`.",
                keyspace.name
            ));
        }
    }
    Ok(())
}
