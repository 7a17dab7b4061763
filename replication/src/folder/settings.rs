//! What the TOML files have in common: a version that is checked first, and redirects.

use std::collections::BTreeMap;
use std::path::Path;

use quorate_engine::{Error, ErrorKind, Result};
use serde::Deserialize;
use serde::de::DeserializeOwned;

use quorate_protocol::catalog::{Catalog, FeatureLevel, check_address};

/// The newest version of credential files, node folders and authority folders. It differs from
/// version 1 only in that its catalog may be past the first feature level.
const VERSION: u32 = 2;

/// The oldest version that can hold `catalog`, so that older releases read a file while they can.
pub(super) fn version_for(catalog: &Catalog) -> u32 {
    if catalog.level() == FeatureLevel::FIRST {
        1
    } else {
        VERSION
    }
}

/// Addresses to dial in place of those in the catalog.
///
/// They let a cluster meet again after all its members have moved at once. An entry has no further
/// effect once the catalog has the member's new address.
#[derive(Clone, Debug, Default, PartialEq, Eq, Deserialize)]
#[serde(try_from = "BTreeMap<String, String>")]
pub struct Redirects(BTreeMap<String, String>);

impl Redirects {
    /// Where to dial a member that the catalog has at `address`.
    pub fn resolve<'a>(&'a self, address: &'a str) -> &'a str {
        self.0.get(address).map_or(address, String::as_str)
    }

    /// Adds or replaces an entry. Both addresses must be `host:port`.
    pub fn insert(&mut self, from: &str, to: &str) -> Result<()> {
        check_address(from).and(check_address(to))?;
        self.0.insert(from.to_owned(), to.to_owned());
        Ok(())
    }

    /// The table that ends a file. Checked addresses need no escaping.
    pub(super) fn to_toml(&self) -> String {
        let heading = (!self.0.is_empty()).then(|| "\n[redirects]\n".to_owned());
        let rows = self
            .0
            .iter()
            .map(|(from, to)| format!("\"{from}\" = \"{to}\"\n"));
        heading.into_iter().chain(rows).collect()
    }
}

impl TryFrom<BTreeMap<String, String>> for Redirects {
    type Error = Error;

    fn try_from(table: BTreeMap<String, String>) -> Result<Self> {
        let mut redirects = Self::default();
        table
            .iter()
            .try_for_each(|(from, to)| redirects.insert(from, to))?;
        Ok(redirects)
    }
}

/// Parses `contents`, which should be `what`, as in "a credential file".
pub(super) fn parse<T: DeserializeOwned>(contents: &[u8], path: &Path, what: &str) -> Result<T> {
    #[derive(Deserialize)]
    struct Versioned {
        version: u32,
    }

    let path = path.display();
    let refuse = |why: &str| Error::invalid(format!("{path} is not {what}: {why}"));
    let text = str::from_utf8(contents).map_err(|_| refuse("it is not UTF-8 text"))?;
    // The error's own text would quote the line, which may be a key.
    let explain = |error: toml::de::Error| {
        let before = contents
            .iter()
            .take(error.span().map_or(0, |span| span.start));
        let line = before.filter(|&&byte| byte == b'\n').count() + 1;
        refuse(&format!("line {line}: {}", error.message()))
    };
    let Versioned { version } = toml::from_str(text).map_err(explain)?;
    if !(1..=VERSION).contains(&version) {
        let message = format!(
            "{path} has format version {version}, and this release reads versions up to \
             {VERSION}; use a newer release"
        );
        return Err(Error::new(ErrorKind::Unsupported, message));
    }
    toml::from_str(text).map_err(explain)
}
