//! An issuer's notes on the certificates that it has signed: one file for each name, with the
//! credential's path on its first line and the certificate below.
//!
//! They let a certificate be renewed by name, and tell a revocation which keys it exposes. They
//! hold no secret, are verified when read, and may be lost.

use std::path::{self, Path, PathBuf};

use super::armour::Armoured;
use super::files;
use crate::identity::{Chain, Credential, check_name};

#[derive(Debug)]
pub(super) struct Ledger(PathBuf);

impl Ledger {
    /// `admin.issued/` for `admin.toml`.
    pub fn beside(credential_file: &Path) -> Self {
        Self(credential_file.with_extension("issued"))
    }

    pub fn within(authority_folder: &Path) -> Self {
        Self(authority_folder.join("issued"))
    }

    pub fn record(&self, credential: &Credential, file: &Path) {
        let file = path::absolute(file).unwrap_or_else(|_| file.to_owned());
        let text = format!("{}\n{}", file.display(), *credential.chain.to_pem());
        let entry = self.entry(&credential.principal.name);
        let written =
            files::ensure_folder(&self.0).and_then(|()| files::replace(&entry, text.as_bytes()));
        if let Err(error) = written {
            tracing::warn!("the certificate is issued, but no note of it is kept: {error}");
        }
    }

    pub fn find(&self, name: &str) -> Option<(Chain, PathBuf)> {
        check_name("certificate", name).ok()?;
        let text = files::read(&self.entry(name)).ok()??;
        let path = str::from_utf8(&text).ok()?.lines().next()?;
        Some((Chain::from_pem(&text)?, path.into()))
    }

    fn entry(&self, name: &str) -> PathBuf {
        self.0.join(format!("{name}.pem"))
    }
}
