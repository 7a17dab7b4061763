//! `quorate cert renew`: finding a certificate's holder by name, and getting the new one to it.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use clap::Args;
use quorate::{Admin, Issuer};
use quorate_protocol::identity::{Chain, Principal, PublicKey};
use quorate_replication::folder::{
    AUTHORITY_FOLDER, install_certificate, read_holder, write_chain,
};

use super::cert::{issuer, tell_of};
use crate::failure::{Failure, Outcome};
use crate::options::Options;
use crate::output::note;

/// A renewal must work offline, so it waits only this long for news of the members.
const CATALOG_TIMEOUT: Duration = Duration::from_secs(2);

/// Give a client or a member a later certificate for the same key; needs no quorum or restart
///
/// A credential file or node folder is rewritten if it is where it was created, or beside the
/// --cluster file. A running member is sent its certificate, wherever it is.
#[derive(Args)]
#[command(after_help = "Examples:
  quorate cert renew n2
  quorate cert renew reports --days 90 --out reports.pem
  quorate cert renew admin --authority /mnt/key/authority")]
pub struct Renew {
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

impl Renew {
    pub fn run(self, options: &Options) -> Outcome {
        let issuer = self.issuer(options)?;
        if let Some(path) = &self.file {
            let holder = self.holder_at(path)?;
            return self.store(&issuer.extend(&holder, self.days)?, Some(path));
        }
        let credential_file = options.credential_file().ok();
        let mut places: Vec<PathBuf> = credential_file.iter().cloned().collect();
        if let Some(beside) = credential_file.as_ref().or(self.authority.as_ref()) {
            places.push(beside.with_file_name(&self.name));
            places.push(beside.with_file_name(format!("{}.toml", self.name)));
        }
        let recalled = issuer.recall(&self.name);
        places.extend(recalled.iter().map(|(_, path)| path.clone()));
        let place_of = |key: PublicKey| {
            let has_key =
                |path: &&PathBuf| self.holder_at(path).is_ok_and(|holder| holder.key == key);
            places.iter().find(has_key).map(PathBuf::as_path)
        };

        let client = recalled.map(|(holder, _)| holder).or_else(|| {
            let mut files = places.iter().filter(|path| path.is_file());
            files.find_map(|path| self.holder_at(path).ok())
        });
        if let Some(holder) = client {
            let path = place_of(holder.key);
            let holder = path.map_or(Ok(holder), |path| self.holder_at(path))?;
            return self.store(&issuer.extend(&holder, self.days)?, path);
        }
        let key = self.member_key(&issuer, options)?;
        let chain = issuer.certify_member(&self.name, key, self.days)?;
        if self.out.is_some() {
            return self.store(&chain, None);
        }
        self.deliver(
            &chain,
            place_of(key),
            options.connect().map(|client| client.admin()),
        )
    }

    /// Nobody can extend their own life, so the root signs for the administrator if it is at hand.
    fn issuer(&self, options: &Options) -> Outcome<Issuer> {
        let own = options
            .credential_file()
            .ok()
            .filter(|file| self.holder_at(file).is_ok());
        let nearby = own
            .map(|file| file.with_file_name(AUTHORITY_FOLDER))
            .filter(|folder| folder.is_dir());
        issuer(options, self.authority.as_deref().or(nearby.as_deref()))
    }

    fn holder_at(&self, path: &Path) -> Outcome<Arc<Principal>> {
        let holder = Arc::clone(&read_holder(path)?.principal);
        if holder.name != self.name {
            let message = format!(
                "{} belongs to {}, not to {}",
                path.display(),
                holder.name,
                self.name
            );
            return Err(Failure::usage(message));
        }
        Ok(holder)
    }

    fn member_key(&self, issuer: &Issuer, options: &Options) -> Outcome<PublicKey> {
        let client = options.connect().ok();
        let newest =
            client.and_then(|client| client.with_timeout(CATALOG_TIMEOUT).admin().catalog().ok());
        let catalog = newest.as_deref().unwrap_or(issuer.catalog());
        let node = catalog.member_named(&self.name).map_err(|_| {
            Failure::usage(format!(
                "{} is no member, and there is no record here of issuing it; give its credential with --file",
                self.name
            ))
        })?;
        Ok(catalog.member(node)?.key)
    }

    fn store(&self, chain: &Chain, holder: Option<&Path>) -> Outcome {
        match (&self.out, holder) {
            (Some(out), _) => {
                write_chain(out, chain)?;
                note(format!(
                    "Where {} is, use `quorate cert install {} PATH`.",
                    self.name,
                    out.display()
                ));
                Ok(())
            }
            (None, Some(path)) => {
                install_certificate(path, chain)?;
                tell_of(path)
            }
            (None, None) => Err(Failure::usage(format!(
                "the credential of {} is no longer where it was written; give it with --file, or \
                 write the new certificate alone with --out",
                self.name
            ))),
        }
    }

    /// A folder here may be only the copy that was left when the node was set up elsewhere.
    fn deliver(&self, chain: &Chain, folder: Option<&Path>, admin: Outcome<Admin>) -> Outcome {
        let name = &self.name;
        if folder.is_some() {
            self.store(chain, folder)?;
        }
        let sent = admin.and_then(|admin| Ok(admin.deliver_certificate(name, chain)?));
        match sent {
            Ok(()) => note(format!("{name} is using its new certificate.")),
            Err(failure) if folder.is_some() => note(format!(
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
}
