//! Issuing and renewing certificates, with no need of the cluster.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use quorate_engine::{Error, Result};

use super::authority::{self, read_authority};
use super::certificate::{Certificate, install_chain, read_holder};
use super::client::ClientFile;
use super::init::NODE_LIFETIME_DAYS;
use super::issuance_log::IssuanceLog;
use super::now;
use super::settings::Redirects;
use quorate_protocol::catalog::Catalog;
use quorate_protocol::identity::{
    Authority, Chain, DAY, Grant, Principal, PublicKey, Right, Rights, Role, Terms, check_name,
};
use quorate_protocol::ids::Time;

const CLIENT_LIFETIME_DAYS: u32 = 365;
const MAX_LIFETIME_DAYS: u32 = 36_500;

/// What a new client's certificate is to say.
#[derive(Clone, Debug)]
#[must_use]
pub struct CertificateRequest {
    name: String,
    grants: Vec<Grant>,
    days: Option<u32>,
    delegate: bool,
}

impl CertificateRequest {
    /// A certificate with no rights yet. Revoking `name` revokes every certificate of that name.
    pub fn new(name: impl Into<String>) -> Self {
        Self {
            name: name.into(),
            grants: Vec::new(),
            days: None,
            delegate: false,
        }
    }

    /// Adds a right. None implies another.
    pub fn allow(mut self, grant: Grant) -> Self {
        self.grants.push(grant);
        self
    }

    /// Sets the lifetime. The default is a year, or what is left of the issuer's if that is less.
    pub fn days(mut self, days: u32) -> Self {
        self.days = Some(days);
        self
    }

    /// Lets the holder issue certificates, within its own rights and lifetime.
    pub fn delegate(mut self, delegate: bool) -> Self {
        self.delegate = delegate;
        self
    }
}

/// Signs certificates as a delegate or as the root authority. It works offline.
///
/// ```
/// # use quorate_replication as quorate;
/// use quorate::{CertificateRequest, Issuer};
/// # let temporary = tempfile::tempdir().unwrap();
/// # let cluster = temporary.path();
/// # quorate_replication::ClusterConfig::new().node("n1", "localhost:7400").init(cluster)?;
///
/// let request = CertificateRequest::new("reports").allow("read:default".parse()?).days(90);
/// Issuer::delegate(cluster.join("admin.toml"))?.issue(&request, cluster.join("reports.toml"))?;
/// # Ok::<(), quorate_engine::Error>(())
/// ```
#[derive(Debug)]
pub struct Issuer {
    authority: Authority,
    /// The delegate that signs, or `None` for the root.
    signer: Option<Arc<Principal>>,
    /// The catalog that is written into new credential files.
    catalog: Arc<Catalog>,
    redirects: Redirects,
    log: IssuanceLog,
    /// The credential file or authority folder that this issuer was opened from.
    origin: PathBuf,
}

impl Issuer {
    /// Signs with a credential file, whose certificate must be a delegate's.
    pub fn delegate(credential_file: impl AsRef<Path>) -> Result<Self> {
        let path = credential_file.as_ref();
        let ClientFile {
            credential,
            catalog,
            redirects,
        } = ClientFile::read(path)?;
        Ok(Self {
            authority: Authority::from_credential(&credential),
            signer: Some(Arc::clone(&credential.principal)),
            catalog,
            redirects,
            log: IssuanceLog::beside(path),
            origin: path.to_owned(),
        })
    }

    /// Signs with the root authority's folder. New credentials know only the cluster's first
    /// members; [`with_root`](Self::with_root) gives them a later list.
    pub fn root(authority_folder: impl AsRef<Path>) -> Result<Self> {
        let folder = authority_folder.as_ref();
        Ok(Self {
            authority: read_authority(folder)?,
            signer: None,
            catalog: Arc::new(authority::first_catalog(folder)?),
            redirects: Redirects::default(),
            log: IssuanceLog::within(folder),
            origin: folder.to_owned(),
        })
    }

    /// Signs with the root instead, so that this credential serves only to locate the cluster and
    /// may be expired or revoked.
    pub fn with_root(self, authority_folder: impl AsRef<Path>) -> Result<Self> {
        let folder = authority_folder.as_ref();
        let authority = read_authority(folder)?;
        if authority.root().cluster() != self.catalog.cluster {
            return Err(Error::invalid(format!(
                "{} is the authority of another cluster",
                folder.display()
            )));
        }
        Ok(Self {
            authority,
            signer: None,
            ..self
        })
    }

    /// Writes a new credential file, which must not exist yet.
    pub fn issue(&self, request: &CertificateRequest, file: impl AsRef<Path>) -> Result<()> {
        let (name, file) = (&request.name, file.as_ref());
        check_name("certificate", name)?;
        self.check_request(request)
            .map_err(|why| Error::invalid(format!("cannot issue {name}: {why}")))?;
        let rights: Rights = request.grants.iter().cloned().collect();
        let not_after = self.end_of(request.days, CLIENT_LIFETIME_DAYS)?;
        let terms = Terms {
            delegate: request.delegate,
            ..Terms::client(name, rights, not_after)
        };
        let credential = Arc::new(self.authority.issue(&terms, &mut rand::rng(), now())?);
        let issued = ClientFile {
            credential,
            catalog: Arc::clone(&self.catalog),
            redirects: self.redirects.clone(),
        };
        issued.create(file)?;
        self.log.record(&issued.credential, file);
        Ok(())
    }

    /// Gives the credential file or node folder at `path` a later certificate, with the same key
    /// and rights. A running node takes it up without a restart. Without `days`, the lifetime is a
    /// year for a client and five for a node, and never ends sooner than it did.
    ///
    /// For a holder that may be elsewhere, see [`renew_by_name`](Self::renew_by_name).
    pub fn renew(&self, path: impl AsRef<Path>, days: Option<u32>) -> Result<()> {
        let path = path.as_ref();
        let renewed = self.extend(&read_holder(path)?.principal, days)?;
        install_chain(path, &renewed.chain)
    }

    fn check_request(&self, request: &CertificateRequest) -> Result<(), &'static str> {
        let name = &request.name;
        let stores = request
            .grants
            .iter()
            .any(|grant| grant.right() == Right::Store);
        if request.grants.is_empty() {
            Err("it would allow nothing")
        } else if stores && !request.delegate {
            Err(
                "a client has no use for the right store, unless it is a delegate that adds members",
            )
        } else if self.catalog.revoked.contains(name) {
            Err("that name is revoked for good; choose another")
        } else if self.catalog.member_named(name).is_ok() {
            Err("a member has that name")
        } else if self
            .signer
            .as_ref()
            .is_some_and(|signer| signer.lineage.contains(name))
        {
            Err("the issuer has that name, and neither could be revoked without the other")
        } else {
            Ok(())
        }
    }

    /// The end of a certificate that is signed now. Fails if the signer is expired or revoked.
    fn end_of(&self, days: Option<u32>, usual_days: u32) -> Result<Time> {
        if let Some(signer) = &self.signer {
            self.catalog.admits(signer, now())?;
        }
        if days.is_some_and(|days| days > MAX_LIFETIME_DAYS) {
            return Err(Error::invalid(format!(
                "a certificate lasts at most {MAX_LIFETIME_DAYS} days"
            )));
        }
        let wanted = now() + DAY * days.unwrap_or(usual_days);
        let limit = self.authority.terms().not_after;
        // A delegate of 30 days may ask for 30 days, though a few hours of its own have gone.
        Ok(if days.is_none() || wanted < limit + DAY {
            wanted.min(limit)
        } else {
            wanted
        })
    }
}

/// The steps of renewing and revoking by name, which `client::admin` combines with a cluster.
impl Issuer {
    pub(crate) fn catalog(&self) -> &Catalog {
        &self.catalog
    }

    /// The paths near this issuer's own files that may be the credential file or node folder of
    /// `name`, as `cluster init` lays them out.
    pub(crate) fn nearby_holders(&self, name: &str) -> Vec<PathBuf> {
        let own = Some(self.origin.clone()).filter(|origin| !origin.is_dir());
        let siblings = [name.to_owned(), format!("{name}.toml")];
        let siblings = siblings.map(|name| self.origin.with_file_name(name));
        own.into_iter().chain(siblings).collect()
    }

    /// The holder to whom this issuer last gave that name, and where it wrote the credential.
    pub(crate) fn last_issued(&self, name: &str) -> Option<(Arc<Principal>, PathBuf)> {
        let (chain, path) = self.log.find(name).pop()?;
        Some((self.authority.root().verify(&chain).ok()?, path))
    }

    /// Every right that this issuer has given under that name. `None` if it has no record of the
    /// name, or if a record fails verification.
    pub(crate) fn rights_given(&self, name: &str) -> Option<Rights> {
        let verify = |(chain, _): &(Chain, PathBuf)| self.authority.root().verify(chain).ok();
        let holders: Vec<_> = self
            .log
            .find(name)
            .iter()
            .map(verify)
            .collect::<Option<_>>()?;
        let grants = holders
            .iter()
            .flat_map(|holder| holder.rights.iter().cloned());
        (!holders.is_empty()).then(|| grants.collect())
    }

    /// A later certificate with the same key and rights.
    pub(crate) fn extend(&self, holder: &Principal, days: Option<u32>) -> Result<Certificate> {
        if holder.role == Role::Client {
            self.catalog.check_admitted(holder)?;
        }
        if self
            .signer
            .as_ref()
            .is_some_and(|signer| signer.key == holder.key)
        {
            return Err(Error::invalid(format!(
                "{} cannot extend its own life; its issuer can, or the root with --authority DIR",
                holder.name
            )));
        }
        let usual_days = match holder.role {
            Role::Node => NODE_LIFETIME_DAYS,
            Role::Client => CLIENT_LIFETIME_DAYS,
        };
        let mut terms = Terms::of(holder);
        let end = self.end_of(days, usual_days)?;
        terms.not_after = if days.is_some() {
            end
        } else {
            end.max(terms.not_after)
        };
        self.certify(&terms, holder.key)
    }

    /// A new certificate for a member's key.
    pub(crate) fn certify_member(
        &self,
        name: &str,
        key: PublicKey,
        days: Option<u32>,
    ) -> Result<Certificate> {
        let terms = Terms::node(name, self.end_of(days, NODE_LIFETIME_DAYS)?);
        self.certify(&terms, key)
    }

    fn certify(&self, terms: &Terms, key: PublicKey) -> Result<Certificate> {
        let chain = self.authority.certify(terms, key, now())?;
        let principal = self.authority.root().verify(&chain)?;
        Ok(Certificate { chain, principal })
    }
}
