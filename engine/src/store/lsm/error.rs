//! Translates lsm-tree's errors, telling damage from failed I/O.

use std::io;
use std::path::Path;

use crate::Error;

/// `action` completes "could not …". lsm-tree's errors name no file, so the caller gives `path`.
pub(super) fn lsm_error(action: &str, path: &Path, error: lsm_tree::Error) -> Error {
    use io::ErrorKind::{NotFound, UnexpectedEof};
    let what = match error {
        lsm_tree::Error::Io(source) => match source.kind() {
            NotFound => "a file is missing".into(),
            UnexpectedEof => "a block is cut short".into(),
            _ => return Error::io(action, path, source),
        },
        lsm_tree::Error::ChecksumMismatch { .. } => "a block's checksum does not match".into(),
        other => format!("it cannot be decoded ({other:?})"),
    };
    Error::damaged(path, None, what)
}
