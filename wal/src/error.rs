//! Failures of the disk, and damage to what it holds.

use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

/// The result of any call to the log or the disk.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// An I/O failure, or stored bytes that cannot be used. It is `Clone` because a failed sync is
/// returned to every commit of its group.
#[derive(Clone, Debug, thiserror::Error)]
pub enum Error {
    /// The file system failed a call.
    #[error("could not {action} {}: {source}", file.display())]
    Io {
        /// The verb that completes "could not …".
        action: &'static str,
        /// The file or folder that the call was for.
        file: PathBuf,
        /// The operating system's error.
        source: Arc<io::Error>,
    },
    /// A file is missing, truncated or corrupt.
    #[error("{} is damaged: {what}", file.display())]
    Damaged {
        /// The damaged file.
        file: PathBuf,
        /// Where in the file the damage starts, if that is known.
        offset: Option<u64>,
        /// What is wrong, as a clause for the message.
        what: String,
    },
    /// A file is intact, but in a format that this release does not know.
    #[error("{} has format version {version}, which needs a newer Quorate", file.display())]
    UnknownVersion {
        /// The file that states the version.
        file: PathBuf,
        /// Its format version.
        version: u32,
    },
}

impl Error {
    pub(crate) fn io(action: &'static str, file: &Path) -> impl FnOnce(io::Error) -> Self {
        move |source| Self::Io {
            action,
            file: file.into(),
            source: Arc::new(source),
        }
    }

    pub(crate) fn damaged(file: &Path, offset: Option<u64>, what: impl Into<String>) -> Self {
        Self::Damaged {
            file: file.into(),
            offset,
            what: what.into(),
        }
    }

    /// Whether a call failed because its file or folder does not exist.
    pub fn is_not_found(&self) -> bool {
        matches!(self, Self::Io { source, .. } if source.kind() == io::ErrorKind::NotFound)
    }
}
