//! A certificate's holder, whether that is a node's folder or a client's file.

use std::path::Path;
use std::sync::Arc;

use quorate_engine::Result;

use super::{ClientFile, NodeFolder};
use quorate_protocol::identity::{Chain, Credential};

/// The credential in a node's folder or in a client's file.
pub fn read_holder(path: &Path) -> Result<Arc<Credential>> {
    if path.is_dir() {
        Ok(NodeFolder::open(path)?.credential())
    } else {
        Ok(ClientFile::read(path)?.credential)
    }
}

/// Puts a renewed certificate into a node's folder or a client's file, if it is for the key there.
pub fn install_certificate(path: &Path, chain: &Chain) -> Result<()> {
    if path.is_dir() {
        return NodeFolder::open(path)?.install_certificate(chain);
    }
    ClientFile::update(path, |file| {
        file.credential = Arc::new(file.credential.renewed(chain.clone())?);
        Ok(())
    })
}
