//! Renewing a certificate by name: finding its holder's key, and getting the new one to the holder.
//!
//! No step needs a quorum, since an expired certificate may be the reason that there is none.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use quorate_engine::{Error, Result};
use quorate_protocol::identity::{Principal, PublicKey};
use quorate_protocol::node::deliver_certificate;

use super::Admin;
use crate::client::Client;
use crate::folder::{Certificate, Issuer, install_chain, write_chain};
use crate::net::block_on;

/// A renewal must work offline, so it waits only this long for a newer catalog.
const CATALOG_TIMEOUT: Duration = Duration::from_secs(2);

/// Which certificate [`Issuer::renew_by_name`] renews, and where the new one goes.
#[derive(Clone, Debug)]
#[must_use]
pub struct Renewal {
    name: String,
    days: Option<u32>,
    holder: Option<PathBuf>,
    out: Option<PathBuf>,
    cluster: Option<Client>,
}

impl Renewal {
    /// Renews the client or the member of this name.
    pub fn new(name: impl Into<String>) -> Self {
        Self {
            name: name.into(),
            days: None,
            holder: None,
            out: None,
            cluster: None,
        }
    }

    /// Sets the lifetime from now. The default is a year for a client, and five for a member.
    pub fn days(mut self, days: u32) -> Self {
        self.days = Some(days);
        self
    }

    /// Names the holder's credential file or node folder, so that nothing is searched for.
    pub fn holder(mut self, path: impl AsRef<Path>) -> Self {
        self.holder = Some(path.as_ref().to_owned());
        self
    }

    /// Only writes the certificate, which is no secret, to a new file for
    /// [`Certificate::install`] on the holder's machine.
    pub fn out(mut self, file: impl AsRef<Path>) -> Self {
        self.out = Some(file.as_ref().to_owned());
        self
    }

    /// Asks the cluster for a member's key, for up to two seconds. Without an answer, the key is
    /// taken from the issuer's own catalog, which may predate the member or its replacement.
    pub fn cluster(mut self, client: &Client) -> Self {
        self.cluster = Some(client.with_timeout(CATALOG_TIMEOUT));
        self
    }

    /// The holder of the certificate at `path`, which must have this renewal's name.
    fn holder_at(&self, path: &Path) -> Result<Arc<Principal>> {
        let holder = Certificate::held_by(path)?.principal;
        if holder.name != self.name {
            return Err(Error::invalid(format!(
                "{} belongs to {}, not to {}",
                path.display(),
                holder.name,
                self.name
            )));
        }
        Ok(holder)
    }

    fn member_key(&self, issuer: &Issuer) -> Result<PublicKey> {
        let client = self.cluster.as_ref();
        let newest = client.and_then(|client| client.admin().catalog().ok());
        let catalog = newest.as_deref().unwrap_or(issuer.catalog());
        let node = catalog.member_named(&self.name).map_err(|_| {
            Error::invalid(format!(
                "{} is no member, and there is no record here of issuing it; give its credential \
                 with --file",
                self.name
            ))
        })?;
        Ok(catalog.member(node)?.key)
    }

    /// Writes `certificate` to the `out` file if there is one, and otherwise into `holder`.
    fn store(&self, certificate: &Certificate, holder: Option<&Path>) -> Result<Renewed> {
        match (&self.out, holder) {
            (Some(out), _) => write_chain(out, &certificate.chain)?,
            (None, Some(holder)) => install_chain(holder, &certificate.chain)?,
            (None, None) => {
                return Err(Error::invalid(format!(
                    "the credential of {} is no longer where it was written; give it with --file, \
                     or write the new certificate alone with --out",
                    self.name
                )));
            }
        }
        Ok(Renewed {
            installed_in: holder.filter(|_| self.out.is_none()).map(Path::to_owned),
            to_deliver: None,
        })
    }
}

/// What [`Issuer::renew_by_name`] did, and what is left to do.
#[derive(Clone, Debug)]
#[must_use = "a member's certificate may have yet to be delivered"]
#[non_exhaustive]
pub struct Renewed {
    /// The credential file or node folder that was rewritten, if any was.
    pub installed_in: Option<PathBuf>,
    /// A member's new certificate, for [`Admin::deliver_certificate`]. It is given even if a folder
    /// was rewritten, since that may be a copy left behind when the node was set up elsewhere.
    pub to_deliver: Option<Certificate>,
}

impl Issuer {
    /// Gives a client or a member a later certificate for the same key. It needs no quorum, works
    /// after expiry too, and running clients and nodes take it up without a restart.
    ///
    /// The holder's credential file or node folder is rewritten if it is where this issuer wrote
    /// it, or beside the issuer's own file as `NAME` or `NAME.toml`. A client that is not found is
    /// an error, unless the certificate goes [`out`](Renewal::out) to a file. A member need not be
    /// found, since it can be sent its certificate.
    ///
    /// ```no_run
    /// # use quorate_replication as quorate;
    /// use quorate::{Client, Issuer, Renewal};
    ///
    /// let client = Client::connect("cluster/admin.toml")?;
    /// let issuer = Issuer::delegate("cluster/admin.toml")?;
    /// let renewed = issuer.renew_by_name(&Renewal::new("n2").cluster(&client))?;
    /// if let Some(certificate) = &renewed.to_deliver {
    ///     client.admin().deliver_certificate(certificate)?;
    /// }
    /// # Ok::<(), quorate_engine::Error>(())
    /// ```
    pub fn renew_by_name(&self, renewal: &Renewal) -> Result<Renewed> {
        let (name, days) = (&renewal.name, renewal.days);
        if let Some(path) = &renewal.holder {
            let holder = renewal.holder_at(path)?;
            return renewal.store(&self.extend(&holder, days)?, Some(path));
        }
        let (issued_to, written_at) = self.last_issued(name).unzip();
        let mut paths = self.nearby_holders(name);
        paths.extend(written_at);
        let found: Vec<_> = paths
            .iter()
            .filter_map(|path| Some((path.as_path(), renewal.holder_at(path).ok()?)))
            .collect();
        // Names are not unique, so only the key tells whether a file is the right holder's.
        let with_key = |key| found.iter().find(|(_, holder)| holder.key == key);

        let in_a_file = found.iter().find(|(path, _)| path.is_file());
        if let Some(client) = issued_to.as_ref().or(in_a_file.map(|(_, holder)| holder)) {
            // The file's certificate may be later than the one in the issuance log.
            let (path, latest) = with_key(client.key).cloned().unzip();
            let certificate = self.extend(latest.as_ref().unwrap_or(client), days)?;
            return renewal.store(&certificate, path);
        }

        let key = renewal.member_key(self)?;
        let certificate = self.certify_member(name, key, days)?;
        if renewal.out.is_some() {
            return renewal.store(&certificate, None);
        }
        let folder = with_key(key).map(|&(folder, _)| folder);
        if let Some(folder) = folder {
            install_chain(folder, &certificate.chain)?;
        }
        Ok(Renewed {
            installed_in: folder.map(Path::to_owned),
            to_deliver: Some(certificate),
        })
    }
}

impl Admin {
    /// Sends a member the certificate from [`Issuer::renew_by_name`], and returns once the member
    /// has stored it and is using it. No other member need be up.
    pub fn deliver_certificate(&self, certificate: &Certificate) -> Result<()> {
        let node = self.link().catalog().member_named(certificate.name())?;
        if self.dry_run {
            return Ok(());
        }
        block_on(deliver_certificate(self.link(), node, &certificate.chain))
    }
}
