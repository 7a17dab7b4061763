//! A client's credential file: its certificate and key, and a catalog that locates the members.

use std::path::Path;
use std::sync::Arc;

use quorate_engine::{Error, ErrorKind, Result};
use serde::Deserialize;
use zeroize::Zeroizing;

use super::armour::Armoured;
use super::{Redirects, files, settings};
use quorate_protocol::catalog::Catalog;
use quorate_protocol::identity::{Chain, Credential, Role, Root, SecretKey, date};

/// The contents of a credential file.
#[derive(Clone, Debug)]
pub struct ClientFile {
    /// The client's certificate and private key, and the root that they were verified against.
    pub credential: Arc<Credential>,
    /// The newest catalog that the client has verified and stored.
    pub catalog: Arc<Catalog>,
    /// Addresses to dial in place of those in the catalog.
    pub redirects: Redirects,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Fields {
    #[serde(rename = "version")]
    _version: u32,
    certificate: String,
    key: String,
    root: String,
    catalog: String,
    #[serde(default)]
    redirects: Redirects,
}

impl ClientFile {
    /// Reads the file, and verifies that its key, certificate, root and catalog belong together.
    pub fn read(path: impl AsRef<Path>) -> Result<Self> {
        let path = path.as_ref();
        let Some(contents) = files::read(path)? else {
            return Err(Error::invalid(format!(
                "there is no credential file {}; `quorate cluster init` and `quorate cert issue` \
                 write them",
                path.display()
            )));
        };
        Self::parse(&contents, path)
    }

    /// Writes a new file, and never over an existing one.
    pub fn create(&self, path: &Path) -> Result<()> {
        files::ensure_folder(files::parent(path))?;
        files::create(path, self.to_toml().as_bytes())
    }

    /// Stores a verified catalog if it is later than the file's, so that the file outlives the
    /// members that it first knew.
    pub fn remember(path: impl AsRef<Path>, catalog: &Catalog) -> Result<()> {
        Self::update(path.as_ref(), |file| {
            if catalog.cluster == file.catalog.cluster && catalog.epoch > file.catalog.epoch {
                file.catalog = Arc::new(catalog.clone());
            }
            Ok(())
        })
    }

    /// Edits the file in place. Concurrent edits do not undo each other.
    pub fn update(path: &Path, edit: impl FnOnce(&mut Self) -> Result<()>) -> Result<()> {
        files::update(path, |contents| {
            let mut file = Self::parse(contents, path)?;
            let before = file.to_toml();
            edit(&mut file)?;
            Ok(Some(file.to_toml()).filter(|after| *after != before))
        })
    }

    fn parse(contents: &[u8], path: &Path) -> Result<Self> {
        let fields: Fields = settings::parse(contents, path, "a credential file")?;
        let key = SecretKey::parse(Zeroizing::new(fields.key).as_bytes(), path)?;
        let root = Root::parse(fields.root.as_bytes(), path)?;
        let chain = Chain::parse(fields.certificate.as_bytes(), path)?;
        let catalog = Catalog::parse(fields.catalog.as_bytes(), path)?;
        let refuse = |why: &str| {
            let message = format!("{} cannot be used: {why}", path.display());
            Error::new(ErrorKind::NotPermitted, message)
        };
        if catalog.cluster != root.cluster() {
            return Err(refuse(
                "its certificate and its catalog are from different clusters",
            ));
        }
        let credential =
            Credential::new(root, chain, key).map_err(|error| refuse(&error.to_string()))?;
        if credential.principal.role != Role::Client {
            return Err(refuse("a node's certificate cannot serve as a client's"));
        }
        Ok(Self {
            credential: Arc::new(credential),
            catalog: Arc::new(catalog),
            redirects: fields.redirects,
        })
    }

    /// The holder's certificate comes first, where `openssl x509 -in FILE` finds it.
    fn to_toml(&self) -> Zeroizing<String> {
        let Credential {
            root,
            chain,
            key,
            principal,
        } = &*self.credential;
        let rights: Vec<_> = principal.rights.iter().map(ToString::to_string).collect();
        Zeroizing::new(format!(
            "# The Quorate credential of {}. It holds a private key: keep it to yourself.\n\
             # It allows {} until {}.\n\
             version = {}\n\n\
             certificate = '''\n{}'''\n\n\
             key = '''\n{}'''\n\n\
             root = '''\n{}'''\n\n\
             catalog = '''\n{}'''\n{}",
            principal.name,
            rights.join(", "),
            date(principal.not_after),
            settings::version_for(&self.catalog),
            *chain.to_pem(),
            *key.to_pem(),
            *root.to_pem(),
            *self.catalog.to_pem(),
            self.redirects.to_toml(),
        ))
    }
}
