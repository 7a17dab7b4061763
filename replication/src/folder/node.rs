//! A node's folder.
//!
//! ```text
//! node.toml        the format's version and the operator's settings; written last
//! key.pem          the node's identity
//! certificate.pem  replaced by a renewal, while the node runs
//! root.pem
//! catalog.pem      the catalog to start from
//! never-started    removed once the database exists, and before the node sends anything
//! data/  shares/
//! ```
//!
//! Only a folder that was never started may create a database. A node that has forgotten its votes
//! and acknowledgements would break every protocol, so it must be replaced under a new identity.

use std::fs;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use quorate_engine::{Error, ErrorKind, Result};
use serde::Deserialize;

use super::armour::Armoured;
use super::{DiskShares, Redirects, files, settings};
use quorate_protocol::catalog::{Catalog, check_address};
use quorate_protocol::identity::{Chain, Credential, Role, Root, SecretKey};
use quorate_protocol::ids::NodeId;

const SETTINGS: &str = "node.toml";
const KEY: &str = "key.pem";
const CERTIFICATE: &str = "certificate.pem";
const ROOT: &str = "root.pem";
const CATALOG: &str = "catalog.pem";
const NEVER_STARTED: &str = "never-started";
const DATA: &str = "data";
const SHARES: &str = "shares";

/// A member's folder, with its identity and settings loaded.
#[derive(Debug)]
pub struct NodeFolder {
    path: PathBuf,
    id: NodeId,
    credential: Arc<Credential>,
    first_catalog: Arc<Catalog>,
    settings: Settings,
    /// What the certificate's file held when it was last polled; `None` if it was unreadable.
    polled: Option<Vec<u8>>,
}

#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields)]
struct Settings {
    version: u32,
    listen: String,
    #[serde(default)]
    redirects: Redirects,
}

impl NodeFolder {
    /// Loads everything but the database and the shares. It takes no lock, so the node may be running.
    pub fn open(path: impl AsRef<Path>) -> Result<Self> {
        let path = path.as_ref();
        let settings = Settings::load(path)?;
        let credential = load_credential(path)?;
        let first_catalog = Catalog::load(&path.join(CATALOG))?;
        let Some(id) = first_catalog.member_with_key(&credential.principal.key) else {
            return Err(Error::invalid(format!(
                "the node in {} is not known to be a member: the `quorate member` command that \
                 wrote it did not finish; run that command again",
                path.display()
            )));
        };
        Ok(Self {
            path: path.to_owned(),
            id,
            credential: Arc::new(credential),
            first_catalog: Arc::new(first_catalog),
            settings,
            polled: Some(Vec::new()),
        })
    }

    /// Writes a new node's folder at `path`, which must be absent or empty. If `catalog` lacks the
    /// node, it cannot start before [`enrol`](Self::enrol).
    pub fn create(
        path: &Path,
        credential: &Credential,
        catalog: &Catalog,
        listen: &str,
    ) -> Result<()> {
        check_address(listen)?;
        files::ensure_folder(path)?;
        let mut entries = fs::read_dir(path).map_err(|error| Error::io("list", path, error))?;
        // A new file system that is mounted here has a `lost+found`, and counts as empty.
        if entries.any(|entry| !entry.is_ok_and(|entry| entry.file_name() == "lost+found")) {
            return Err(files::exists_already(path));
        }
        files::create(&path.join(NEVER_STARTED), b"")?;
        credential.key.store(&path.join(KEY))?;
        credential.chain.store(&path.join(CERTIFICATE))?;
        credential.root.store(&path.join(ROOT))?;
        catalog.store(&path.join(CATALOG))?;
        let settings = Settings {
            version: settings::version_for(catalog),
            listen: listen.to_owned(),
            redirects: Redirects::default(),
        };
        settings.store(path)
    }

    /// The credential of a folder that was created and has yet to be enrolled.
    pub(crate) fn unenrolled(path: &Path) -> Option<Credential> {
        Settings::load(path).ok()?;
        let credential = load_credential(path).ok()?;
        let catalog = Catalog::load(&path.join(CATALOG)).ok()?;
        let is_member = catalog.member_with_key(&credential.principal.key).is_some();
        (!is_member && path.join(NEVER_STARTED).exists()).then_some(credential)
    }

    /// Gives a new folder a catalog in which it is a member.
    pub fn enrol(path: &Path, catalog: &Catalog) -> Result<()> {
        let (mut stored, version) = (Settings::load(path)?, settings::version_for(catalog));
        if stored.version < version {
            stored.version = version;
            stored.store(path)?;
        }
        catalog.store(&path.join(CATALOG))
    }

    /// Removes what [`create`](Self::create) wrote, for a node that the cluster did not take.
    pub(crate) fn discard(path: &Path) -> Result<()> {
        for name in [SETTINGS, KEY, CERTIFICATE, ROOT, CATALOG, NEVER_STARTED] {
            files::remove(&path.join(name))?;
        }
        fs::remove_dir(path).ok();
        Ok(())
    }

    /// The folder, as it was given to [`open`](Self::open).
    pub fn path(&self) -> &Path {
        &self.path
    }

    /// The member whose key this folder has.
    pub fn id(&self) -> NodeId {
        self.id
    }

    /// The member's name, from its certificate.
    pub fn name(&self) -> &str {
        &self.credential.principal.name
    }

    /// The node's key, with the last certificate that was loaded.
    pub fn credential(&self) -> Arc<Credential> {
        Arc::clone(&self.credential)
    }

    /// The catalog from when the node was added. Later ones are in its database.
    pub fn first_catalog(&self) -> Arc<Catalog> {
        Arc::clone(&self.first_catalog)
    }

    /// The `host:port` to listen on. Others use the address in the catalog.
    pub fn listen(&self) -> &str {
        &self.settings.listen
    }

    /// Addresses to dial in place of those in the catalog.
    pub fn redirects(&self) -> &Redirects {
        &self.settings.redirects
    }

    /// Rewrites the settings, for the node's next start.
    pub(super) fn relocate(&mut self, listen: &str, redirects: Redirects) -> Result<()> {
        check_address(listen)?;
        (self.settings.listen, self.settings.redirects) = (listen.to_owned(), redirects);
        self.settings.store(&self.path)
    }

    /// The folder of the node's database.
    pub fn data_path(&self) -> PathBuf {
        self.path.join(DATA)
    }

    /// Opens the node's database with `open`, which is told whether it may create one, and must
    /// otherwise fail with [`ErrorKind::NotFound`] if there is none.
    pub fn open_database<D>(&self, open: impl FnOnce(&Path, bool) -> Result<D>) -> Result<D> {
        let (marker, data) = (self.path.join(NEVER_STARTED), self.data_path());
        let is_new = fs::exists(&marker).map_err(|error| Error::io("find", &marker, error))?;
        if is_new {
            files::ensure_folder(&data)?;
        } else if !data.is_dir() {
            return Err(self.lost_its_data());
        }
        let database = open(&data, is_new).map_err(|error| match error.kind() {
            ErrorKind::NotFound => self.lost_its_data(),
            _ => error,
        })?;
        if is_new {
            files::remove(&marker)?;
        }
        Ok(database)
    }

    /// Opens the node's shares of keys. Call this with the database open, whose lock keeps other
    /// processes away.
    pub fn share_files(&self) -> Result<DiskShares> {
        DiskShares::open(self.path.join(SHARES))
    }

    /// The renewed credential, if the certificate's file has changed. A bad file is an error only
    /// the first time that it is seen, and the node keeps the credential that it has.
    pub fn reload_credential(&mut self) -> Result<Option<Arc<Credential>>> {
        let path = self.path.join(CERTIFICATE);
        let contents = files::read_required(&path);
        let seen = contents.as_ref().ok().map(|contents| contents.to_vec());
        if std::mem::replace(&mut self.polled, seen) == self.polled {
            return Ok(None);
        }
        let chain = Chain::parse(&contents?, &path)?;
        if chain == self.credential.chain {
            return Ok(None);
        }
        self.credential = Arc::new(for_node(self.credential.renewed(chain), &path)?);
        Ok(Some(self.credential()))
    }

    /// Stores a renewed certificate, where a running node will find it.
    pub fn install_certificate(&self, chain: &Chain) -> Result<()> {
        if self.credential.renewed(chain.clone())?.principal.role != Role::Node {
            return Err(Error::invalid("the certificate is not a node's"));
        }
        chain.store(&self.path.join(CERTIFICATE))
    }

    fn lost_its_data(&self) -> Error {
        let name = self.name();
        let what = format!(
            "node {name} has run before, and its database is gone. It must not speak again, since \
             it has forgotten its promises. If a disk is not mounted, mount it; otherwise use \
             `quorate member replace {name} --out NEW_DIR`"
        );
        Error::damaged(self.data_path(), None, what)
    }
}

fn load_credential(folder: &Path) -> Result<Credential> {
    let certificate = folder.join(CERTIFICATE);
    let root = Root::load(&folder.join(ROOT))?;
    let key = SecretKey::load(&folder.join(KEY))?;
    for_node(
        Credential::new(root, Chain::load(&certificate)?, key),
        &certificate,
    )
}

fn for_node(credential: Result<Credential>, certificate: &Path) -> Result<Credential> {
    match credential {
        Ok(credential) if credential.principal.role == Role::Node => Ok(credential),
        Ok(_) => Err(Error::damaged(
            certificate,
            None,
            "it is not a node's certificate",
        )),
        Err(error) => Err(Error::damaged(certificate, None, error)),
    }
}

impl Settings {
    fn load(folder: &Path) -> Result<Self> {
        let path = folder.join(SETTINGS);
        let Some(contents) = files::read(&path)? else {
            return Err(Error::invalid(format!(
                "{} is not a node's folder: it has no {SETTINGS}. `quorate cluster init`, `quorate \
                 member add` and `quorate member replace` write such folders",
                folder.display()
            )));
        };
        let settings: Self = settings::parse(&contents, &path, "a node's settings")?;
        check_address(&settings.listen)
            .map_err(|error| Error::invalid(format!("in {}, {error}", path.display())))?;
        Ok(settings)
    }

    fn store(&self, folder: &Path) -> Result<()> {
        let text = format!(
            "# The settings of a Quorate node. They are read when it starts.\n\
             version = {}\n\n\
             # Where it listens. Others dial the address that `quorate status` shows.\n\
             listen = \"{}\"\n{}",
            self.version,
            self.listen,
            self.redirects.to_toml()
        );
        files::replace(&folder.join(SETTINGS), text.as_bytes())
    }
}
