//! An issuer's record of the certificates that it has signed. There is one file for each name, with
//! one paragraph for each credential: the path that it was written to, then its certificate.
//!
//! The log lets a certificate be renewed by name, and tells a revocation which secret keyspaces
//! need a new key. It holds no secret, is verified when read, and may be lost.

use std::path::{self, Path, PathBuf};

use super::armour::Armoured;
use super::files;
use quorate_protocol::identity::{Chain, Credential, check_name};

#[derive(Debug)]
pub(super) struct IssuanceLog(PathBuf);

impl IssuanceLog {
    /// `admin.issued/` for `admin.toml`.
    pub(super) fn beside(credential_file: &Path) -> Self {
        Self(credential_file.with_extension("issued"))
    }

    pub(super) fn within(authority_folder: &Path) -> Self {
        Self(authority_folder.join("issued"))
    }

    /// A failure is only logged, since the certificate has been issued either way.
    pub(super) fn record(&self, credential: &Credential, file: &Path) {
        let file = path::absolute(file).unwrap_or_else(|_| file.to_owned());
        let name = &credential.principal.name;
        let earlier = self.read(name).unwrap_or_default();
        let text = format!(
            "{earlier}{}\n{}\n",
            file.display(),
            *credential.chain.to_pem()
        );
        let written = files::ensure_folder(&self.0)
            .and_then(|()| files::replace(&self.file_of(name), text.as_bytes()));
        if let Err(error) = written {
            tracing::warn!("the certificate is issued, but no note of it is kept: {error}");
        }
    }

    /// Each certificate issued under `name` and where its credential was written, the oldest first.
    pub(super) fn find(&self, name: &str) -> Vec<(Chain, PathBuf)> {
        let parse = |paragraph: &str| {
            Some((
                Chain::from_pem(paragraph.as_bytes())?,
                paragraph.lines().next()?.into(),
            ))
        };
        let text = self.read(name).unwrap_or_default();
        text.split("\n\n").filter_map(parse).collect()
    }

    fn read(&self, name: &str) -> Option<String> {
        check_name("certificate", name).ok()?;
        String::from_utf8(files::read(&self.file_of(name)).ok()??.to_vec()).ok()
    }

    fn file_of(&self, name: &str) -> PathBuf {
        self.0.join(format!("{name}.pem"))
    }
}
