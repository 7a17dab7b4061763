//! `quorate cert`: issuing and renewing, which work offline, and revoking, which takes a vote.

use std::path::{Path, PathBuf};

use clap::{Args, Subcommand};
use quorate::{Certificate, CertificateRequest, Client, Grant, Issuer, Renewal};

use super::cluster::AUTHORITY_FOLDER;
use crate::failure::Outcome;
use crate::options::Options;
use crate::output::note;

#[derive(Subcommand)]
pub(crate) enum Command {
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
pub(crate) struct Issue {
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

/// Give a client or a member a later certificate for the same key; needs no quorum or restart
///
/// A credential file or node folder is rewritten if it is where it was created, or beside the
/// --cluster file. A running member is sent its certificate, wherever it is.
#[derive(Args)]
#[command(after_help = "Examples:
  quorate cert renew n2
  quorate cert renew reports --days 90 --out reports.pem
  quorate cert renew admin --authority /mnt/key/authority")]
pub(crate) struct Renew {
    name: String,
    /// How long it lasts from now [default: 365 for a client, 1825 for a member]
    #[arg(long, value_name = "N")]
    days: Option<u32>,
    /// The holder's credential file or node folder
    #[arg(long, value_name = "PATH")]
    file: Option<PathBuf>,
    /// Only write the certificate, which is no secret, for `cert install` elsewhere
    #[arg(long, value_name = "FILE")]
    out: Option<PathBuf>,
    /// Sign with the root authority, not with the --cluster credential
    #[arg(long, value_name = "DIR")]
    authority: Option<PathBuf>,
}

impl Command {
    pub(crate) fn run(self, options: &Options) -> Outcome {
        match self {
            Self::Issue(issue) => issue.run(options),
            Self::Renew(renew) => renew.run(options),
            Self::Install { certificate, path } => {
                Certificate::install(certificate, &path)?;
                describe_holder(&path)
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
        describe_holder(&self.out)
    }
}

impl Renew {
    fn run(self, options: &Options) -> Outcome {
        let issuer = self.issuer(options)?;
        // Without a credential file there is no client, which matters only for a delivery.
        let client = options.connect();
        let mut renewal = Renewal::new(&self.name);
        renewal = self.days.into_iter().fold(renewal, Renewal::days);
        renewal = self.file.iter().fold(renewal, Renewal::holder);
        renewal = self.out.iter().fold(renewal, Renewal::out);
        renewal = client.iter().fold(renewal, Renewal::cluster);
        let renewed = issuer.renew_by_name(&renewal)?;
        if let Some(out) = &self.out {
            let (name, out) = (&self.name, out.display());
            note(format!(
                "Where {name} is, use `quorate cert install {out} PATH`."
            ));
        }
        if let Some(path) = &renewed.installed_in {
            describe_holder(path)?;
        }
        match &renewed.to_deliver {
            Some(certificate) => deliver(certificate, client, renewed.installed_in.is_some()),
            None => Ok(()),
        }
    }

    /// A credential cannot renew itself, so the root signs for it if the root's folder is beside it.
    fn issuer(&self, options: &Options) -> Outcome<Issuer> {
        let is_renewed =
            |file: &PathBuf| Certificate::held_by(file).is_ok_and(|own| own.name() == self.name);
        let own = options.credential_file().ok().filter(is_renewed);
        let nearby = own
            .map(|file| file.with_file_name(AUTHORITY_FOLDER))
            .filter(|folder| folder.is_dir());
        issuer(options, self.authority.as_deref().or(nearby.as_deref()))
    }
}

/// Sends a member its certificate. That may fail if the certificate is in its folder already.
fn deliver(certificate: &Certificate, client: Outcome<Client>, is_installed: bool) -> Outcome {
    let name = certificate.name();
    match client.and_then(|client| Ok(client.admin().deliver_certificate(certificate)?)) {
        Ok(()) => note(format!("{name} is using its new certificate.")),
        Err(failure) if is_installed => note(format!(
            "{name} did not confirm it: {}.\nIf it runs from another copy of that folder, copy certificate.pem there.",
            failure.message
        )),
        Err(mut failure) => {
            failure.message += "; with --out the certificate can be carried to it";
            return Err(failure);
        }
    }
    Ok(())
}

fn revoke(name: &str, dry_run: bool, options: &Options) -> Outcome {
    let admin = options.connect()?.admin().dry_run(dry_run);
    let revocation = admin.revoke_issued_by(name, &issuer(options, None)?)?;
    let verb = if dry_run { "Would revoke" } else { "Revoked" };
    note(format!("{verb} {name}."));
    if !revocation.is_on_record {
        note(
            "This credential has no record of issuing that name. If no delegate did, check the spelling.",
        );
    }
    for keyspace in &revocation.rekey_due {
        note(format!("Next, use `quorate keyspace rekey {keyspace}`."));
    }
    Ok(())
}

fn issuer(options: &Options, authority: Option<&Path>) -> Outcome<Issuer> {
    Ok(match (options.credential_file(), authority) {
        (Ok(file), Some(authority)) => Issuer::delegate(file)?.with_root(authority)?,
        (Err(_), Some(authority)) => Issuer::root(authority)?,
        (file, None) => Issuer::delegate(file?)?,
    })
}

fn describe_holder(holder: &Path) -> Outcome {
    let certificate = Certificate::held_by(holder)?;
    note(format!("{} has {certificate}.", holder.display()));
    Ok(())
}
