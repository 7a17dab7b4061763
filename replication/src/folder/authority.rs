//! The root authority's folder. No node or client needs it, so it can be kept offline.

use std::path::Path;

use quorate_engine::{Error, Result};
use serde::de::IgnoredAny;

use super::armour::Armoured;
use super::{files, settings};
use quorate_protocol::catalog::Catalog;
use quorate_protocol::identity::{Authority, Root, SecretKey};

const SETTINGS: &str = "authority.toml";
const CERTIFICATE: &str = "root.pem";
const KEY: &str = "key.pem";
const CATALOG: &str = "catalog.pem";

/// Loads the root's certificate and private key from its folder.
pub fn read_authority(folder: impl AsRef<Path>) -> Result<Authority> {
    let folder = folder.as_ref();
    let path = folder.join(SETTINGS);
    let Some(contents) = files::read(&path)? else {
        return Err(Error::invalid(format!(
            "{} is not an authority's folder; `quorate cluster init DIR` writes it as DIR/authority",
            folder.display()
        )));
    };
    settings::parse::<IgnoredAny>(&contents, &path, "an authority's settings")?;
    let root = Root::load(&folder.join(CERTIFICATE))?;
    Authority::from_root(root, SecretKey::load(&folder.join(KEY))?)
}

/// The cluster's first catalog, from which a credential can be issued when all others are lost.
pub(super) fn first_catalog(folder: &Path) -> Result<Catalog> {
    Catalog::load(&folder.join(CATALOG))
}

pub(super) fn create(folder: &Path, authority: &Authority, catalog: &Catalog) -> Result<()> {
    files::create_folder(folder)?;
    authority.root().store(&folder.join(CERTIFICATE))?;
    authority.key().store(&folder.join(KEY))?;
    catalog.store(&folder.join(CATALOG))?;
    let settings = format!(
        "# The root authority of a Quorate cluster. Keep this folder offline, and keep a copy.\n\
         version = {}\n",
        settings::version_for(catalog)
    );
    files::create(&folder.join(SETTINGS), settings.as_bytes())
}
