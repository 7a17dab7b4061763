//! The one error type of the whole library, local and replicated.

use std::fmt;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

/// The result of any Quorate call.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// What went wrong, and whether the operation may have taken effect all the same.
///
/// ```
/// use quorate_engine::{Error, ErrorKind};
///
/// fn safe_to_repeat(error: &Error) -> bool {
///     error.kind() == ErrorKind::Unavailable && !error.may_have_happened()
/// }
/// # assert!(safe_to_repeat(&Error::new(ErrorKind::Unavailable, "no quorum")));
/// ```
#[derive(Clone, Debug)]
pub struct Error(Box<Details>);

#[derive(Clone, Debug)]
struct Details {
    kind: ErrorKind,
    message: String,
    may_have_happened: bool,
    file: Option<PathBuf>,
    offset: Option<u64>,
    source: Option<Arc<io::Error>>,
}

/// The classes of [`Error`] that a program may want to handle differently.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum ErrorKind {
    /// An argument, a file of settings or a policy is not acceptable.
    Invalid,
    /// A key, value, batch or cluster is past its limit.
    TooLarge,
    /// The keyspace's policy lacks this call, or the data is from an unknown format version.
    Unsupported,
    /// The database, keyspace or member does not exist. A missing key is `None`, not an error.
    NotFound,
    /// Another handle or process has the database open.
    Locked,
    /// The database was opened for reading only.
    ReadOnly,
    /// The disk is full.
    OutOfSpace,
    /// The operating system failed a read or a write.
    Io,
    /// Stored data is not what was written.
    Damaged,
    /// Too few nodes answered in time.
    Unavailable,
    /// The credential is unknown, expired or revoked, or lacks the right.
    NotPermitted,
    /// A transaction lost to another one and changed nothing.
    Conflict,
    /// A watcher read too slowly and missed events.
    Lagged,
}

impl Error {
    /// An error for an operation that did not happen.
    pub fn new(kind: ErrorKind, message: impl Into<String>) -> Self {
        Self(Box::new(Details {
            kind,
            message: message.into(),
            may_have_happened: false,
            file: None,
            offset: None,
            source: None,
        }))
    }

    /// The class of this error.
    pub fn kind(&self) -> ErrorKind {
        self.0.kind
    }

    /// Whether the write may have taken effect, or may yet. If not, nothing changed.
    pub fn may_have_happened(&self) -> bool {
        self.0.may_have_happened
    }

    /// The file that is damaged or could not be used, where one is known.
    pub fn file(&self) -> Option<&Path> {
        self.0.file.as_deref()
    }

    /// Where in [`file`](Self::file) the damage is, where that is known.
    pub fn offset(&self) -> Option<u64> {
        self.0.offset
    }
}

/// Making and rewording errors, for Quorate's own crates.
#[doc(hidden)]
impl Error {
    /// An error of kind [`ErrorKind::Invalid`].
    pub fn invalid(message: impl Into<String>) -> Self {
        Self::new(ErrorKind::Invalid, message)
    }

    /// An error of kind [`ErrorKind::TooLarge`]. `what` is a noun, and `limit` includes its unit.
    pub fn too_large(what: &str, size_bytes: usize, limit: &str) -> Self {
        let message = format!("the {what} has {size_bytes} bytes, and the limit is {limit}");
        Self::new(ErrorKind::TooLarge, message)
    }

    /// `action` completes "could not …", as in `Error::io("read", path, source)`.
    pub fn io(action: &str, file: impl Into<PathBuf>, source: io::Error) -> Self {
        Self::shared_io(action, file.into(), Arc::new(source))
    }

    fn shared_io(action: &str, file: PathBuf, source: Arc<io::Error>) -> Self {
        let kind = match source.kind() {
            io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded => ErrorKind::OutOfSpace,
            _ => ErrorKind::Io,
        };
        let message = format!("could not {action} {}: {source}", file.display());
        let mut error = Self::new(kind, message);
        error.0.file = Some(file);
        error.0.source = Some(source);
        error
    }

    /// An error of kind [`ErrorKind::Damaged`]. `what` is a clause that says what is wrong.
    pub fn damaged(file: impl Into<PathBuf>, offset: Option<u64>, what: impl fmt::Display) -> Self {
        let file = file.into();
        let place = offset.map_or(String::new(), |offset| format!(" at offset {offset}"));
        let message = format!("{} is damaged{place}: {what}", file.display());
        let mut error = Self::new(ErrorKind::Damaged, message);
        error.0.file = Some(file);
        error.0.offset = offset;
        error
    }

    /// Adds the place in the file, for callers that know it better than the error's source.
    pub(crate) fn at(mut self, offset: u64) -> Self {
        self.0.message += &format!(" (at offset {offset})");
        self.0.offset = Some(offset);
        self
    }

    /// The text without the remark that the write may have happened, for use in another error.
    pub fn bare_message(&self) -> &str {
        &self.0.message
    }

    /// Marks the failed write as one that may have taken effect.
    #[must_use]
    pub fn in_doubt(mut self) -> Self {
        self.0.may_have_happened = true;
        self
    }
}

#[doc(hidden)]
impl From<quorate_wal::Error> for Error {
    fn from(error: quorate_wal::Error) -> Self {
        use quorate_wal::Error::{Damaged, Io, UnknownVersion};
        match error {
            Io {
                action,
                file,
                source,
            } => Self::shared_io(action, file, source),
            Damaged { file, offset, what } => Self::damaged(file, offset, what),
            UnknownVersion { .. } => Self::new(ErrorKind::Unsupported, error.to_string()),
        }
    }
}

impl fmt::Display for Error {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(&self.0.message)?;
        if self.0.may_have_happened {
            formatter.write_str("; the write may have happened")?;
        }
        Ok(())
    }
}

impl std::error::Error for Error {
    fn source(&self) -> Option<&(dyn std::error::Error + 'static)> {
        self.0.source.as_deref().map(|source| source as _)
    }
}
