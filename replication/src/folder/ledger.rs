//! An issuer's notes on the certificates that it has signed: one file for each name, with a
//! paragraph for each credential: its path, then its certificate.
//!
//! They let a certificate be renewed by name, and tell a revocation which keys it exposes. They
//! hold no secret, are verified when read, and may be lost.

use std::path::{self, Path, PathBuf};

use super::armour::Armoured;
use super::files;
use quorate_protocol::identity::{Chain, Credential, check_name};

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
        let name = &credential.principal.name;
        let earlier = self.read(name).unwrap_or_default();
        let text = format!(
            "{earlier}{}\n{}\n",
            file.display(),
            *credential.chain.to_pem()
        );
        let written = files::ensure_folder(&self.0)
            .and_then(|()| files::replace(&self.entry(name), text.as_bytes()));
        if let Err(error) = written {
            tracing::warn!("the certificate is issued, but no note of it is kept: {error}");
        }
    }

    /// The oldest first.
    pub fn find(&self, name: &str) -> Vec<(Chain, PathBuf)> {
        let parse = |note: &str| {
            Some((
                Chain::from_pem(note.as_bytes())?,
                note.lines().next()?.into(),
            ))
        };
        let text = self.read(name).unwrap_or_default();
        text.split("\n\n").filter_map(parse).collect()
    }

    fn read(&self, name: &str) -> Option<String> {
        check_name("certificate", name).ok()?;
        String::from_utf8(files::read(&self.entry(name)).ok()??.to_vec()).ok()
    }

    fn entry(&self, name: &str) -> PathBuf {
        self.0.join(format!("{name}.pem"))
    }
}
