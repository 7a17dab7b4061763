//! Failures of the disk, and damage to what it holds.

use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

pub type Result<T, E = Error> = std::result::Result<T, E>;

/// Cloneable, because one failed sync is the answer to every commit that waited for it.
#[derive(Clone, Debug, thiserror::Error)]
pub enum Error {
    #[error("could not {action} {}: {source}", file.display())]
    Io {
        action: &'static str,
        file: PathBuf,
        source: Arc<io::Error>,
    },
    #[error("{} is damaged: {what}", file.display())]
    Damaged {
        file: PathBuf,
        offset: Option<u64>,
        what: String,
    },
    #[error("{} has format version {version}, which needs a newer Quorate", file.display())]
    UnknownVersion { file: PathBuf, version: u32 },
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

    pub fn is_not_found(&self) -> bool {
        matches!(self, Self::Io { source, .. } if source.kind() == io::ErrorKind::NotFound)
    }
}
