//! Why a command failed, and the exit status that tells a script so.

use std::io;
use std::path::Path;

use quorate::{Error, ErrorKind};

/// The result of a command, or of a step of one.
pub(crate) type Outcome<T = ()> = Result<T, Failure>;

/// The exit statuses. Scripts rely on these numbers.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Status {
    Done = 0,
    /// No such key, or the comparison failed.
    No = 1,
    /// Bad usage, input or policy. Nothing changed.
    Usage = 2,
    /// Unavailable, locked or out of space.
    Unavailable = 3,
    Damaged = 4,
    NotPermitted = 5,
}

/// An early end of a command. An empty message prints nothing.
#[derive(Debug)]
pub(crate) struct Failure {
    pub status: Status,
    pub message: String,
}

impl Failure {
    pub(crate) fn new(status: Status, message: impl Into<String>) -> Self {
        let message = message.into();
        Self { status, message }
    }

    pub(crate) fn usage(message: impl Into<String>) -> Self {
        Self::new(Status::Usage, message)
    }

    /// A file could not be used. `action` completes "could not …".
    pub(crate) fn file(action: &str, path: &Path, error: io::Error) -> Self {
        use io::ErrorKind::*;
        let status = match error.kind() {
            NotFound | AlreadyExists | IsADirectory | NotADirectory => Status::Usage,
            PermissionDenied => Status::NotPermitted,
            _ => Status::Unavailable,
        };
        let path = path.display();
        Self::new(status, format!("could not {action} {path}: {error}"))
    }

    /// Standard output could not be written. A closed pipe, as `head` leaves, is no failure.
    pub(crate) fn output(error: io::Error) -> Self {
        match error.kind() {
            io::ErrorKind::BrokenPipe => Self::new(Status::Done, ""),
            _ => {
                let message = format!("could not write to standard output: {error}");
                Self::new(Status::Unavailable, message)
            }
        }
    }

    /// A write failed. Status 3 leaves open whether it happened, so the message says.
    pub(crate) fn write(error: Error) -> Self {
        let certain = !error.may_have_happened();
        let mut failure = Self::from(error);
        if certain && failure.status == Status::Unavailable {
            failure.message.push_str("; the write did not happen");
        }
        failure
    }
}

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        use ErrorKind::*;
        let status = match error.kind() {
            Damaged => Status::Damaged,
            // The statuses below all promise that nothing changed.
            _ if error.may_have_happened() => Status::Unavailable,
            Invalid | TooLarge | Unsupported | NotFound => Status::Usage,
            NotPermitted | ReadOnly => Status::NotPermitted,
            _ => Status::Unavailable,
        };
        Self::new(status, error.to_string())
    }
}
