//! Keeps a running client and its credential file in step, in both directions.
//!
//! That is only a convenience, so failures are not errors: the file may be read-only, or gone.

use std::path::{Path, PathBuf};

use quorate_engine::{Error, Result};
use quorate_protocol::ids::Epoch;
use quorate_protocol::runtime::Link;

use crate::folder::ClientFile;
use crate::net::Dialer;

pub(super) struct CredentialFile {
    /// Absolute, since the process may change its working directory.
    path: PathBuf,
    /// The epoch of the last catalog that was read from the file, or offered to it.
    epoch: Epoch,
}

impl CredentialFile {
    /// For the file at `path`, which holds the catalog of `epoch`.
    pub(super) fn new(path: &Path, epoch: Epoch) -> Result<Self> {
        let path = std::path::absolute(path).map_err(|error| Error::io("find", path, error))?;
        Ok(Self { path, epoch })
    }

    /// Stores a newer catalog, so that the file outlives the members that it first listed.
    pub(super) fn store_catalog(&mut self, link: &Link) {
        let catalog = link.catalog();
        if catalog.epoch > self.epoch {
            self.epoch = catalog.epoch;
            if let Err(error) = ClientFile::remember(&self.path, &catalog) {
                tracing::debug!("could not store the newest catalog: {error}");
            }
        }
    }

    /// Takes up the file's certificate, if it is a new one for the same key.
    pub(super) fn take_renewal(&self, link: &Link, dialer: &Dialer) {
        let current = link.credential();
        if let Ok(ClientFile { credential, .. }) = ClientFile::read(&self.path)
            && credential.principal.key == current.principal.key
            && credential.chain != current.chain
            && dialer.renew(&credential).is_ok()
        {
            link.renew(credential);
        }
    }
}
