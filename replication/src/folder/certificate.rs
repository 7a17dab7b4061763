//! Reading and replacing the certificate of a holder: a node's folder or a client's credential file.

use std::fmt;
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use quorate_engine::Result;
use quorate_protocol::identity::{Chain, Credential, Grant, Principal, date};

use super::armour::read_chain;
use super::client::ClientFile;
use super::node::NodeFolder;

/// A client's or a member's certificate, without its private key. It was signed under its cluster's
/// root, but may have expired or been revoked.
///
/// ```
/// # use quorate_replication as quorate;
/// # let temporary = tempfile::tempdir().unwrap();
/// # let cluster = temporary.path();
/// # quorate::ClusterConfig::new().node("n1", "localhost:7400").init(cluster)?;
/// let certificate = quorate::Certificate::held_by(cluster.join("n1"))?;
/// assert_eq!(certificate.name(), "n1");
/// assert!(certificate.expires() > std::time::SystemTime::now());
/// println!("{certificate}"); // the certificate of n1, which allows store:* until ...
/// # Ok::<(), quorate_engine::Error>(())
/// ```
#[derive(Clone, Debug)]
pub struct Certificate {
    pub(crate) chain: Chain,
    /// What `chain` proves.
    pub(crate) principal: Arc<Principal>,
}

impl Certificate {
    /// The certificate in a credential file or a node's folder.
    pub fn held_by(holder: impl AsRef<Path>) -> Result<Self> {
        let credential = read_holder(holder.as_ref())?;
        Ok(Self {
            chain: credential.chain.clone(),
            principal: Arc::clone(&credential.principal),
        })
    }

    /// Puts the certificate that [`Renewal::out`](crate::Renewal::out) wrote into the credential
    /// file or node folder that has its key. A running client or node takes it up within seconds.
    pub fn install(certificate_file: impl AsRef<Path>, holder: impl AsRef<Path>) -> Result<()> {
        install_chain(holder.as_ref(), &read_chain(certificate_file.as_ref())?)
    }

    /// The holder's name, by which it is renewed and revoked.
    pub fn name(&self) -> &str {
        &self.principal.name
    }

    /// What it allows.
    pub fn grants(&self) -> impl Iterator<Item = &Grant> {
        self.principal.rights.iter()
    }

    /// The end of its lifetime.
    pub fn expires(&self) -> SystemTime {
        SystemTime::UNIX_EPOCH + Duration::from_micros(self.principal.not_after.0)
    }
}

impl fmt::Display for Certificate {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let grants: Vec<_> = self.grants().map(Grant::to_string).collect();
        write!(
            formatter,
            "the certificate of {}, which allows {} until {}",
            self.name(),
            grants.join(", "),
            date(self.principal.not_after)
        )
    }
}

/// The credential in a node's folder or in a client's file.
pub fn read_holder(path: &Path) -> Result<Arc<Credential>> {
    if path.is_dir() {
        Ok(NodeFolder::open(path)?.credential())
    } else {
        Ok(ClientFile::read(path)?.credential)
    }
}

/// Puts a renewed certificate into a node's folder or a client's file, if it is for the key there.
pub(crate) fn install_chain(holder: &Path, chain: &Chain) -> Result<()> {
    if holder.is_dir() {
        return NodeFolder::open(holder)?.install_certificate(chain);
    }
    ClientFile::update(holder, |file| {
        file.credential = Arc::new(file.credential.renewed(chain.clone())?);
        Ok(())
    })
}
