//! How large things may be. Past a limit a call fails with
//! [`ErrorKind::TooLarge`](crate::ErrorKind::TooLarge), and nothing changes.

use crate::{Error, Result};

/// The longest key: 32 KiB. The empty key is allowed.
pub const MAX_KEY_BYTES: usize = 32 << 10;
/// The longest value: 256 MiB.
pub const MAX_VALUE_BYTES: usize = 256 << 20;
/// The most bytes of keys and values in a batch or a transaction: 1 GiB.
pub const MAX_BATCH_BYTES: usize = 1 << 30;
/// The longest name of a keyspace.
pub const MAX_NAME_BYTES: usize = 255;

/// The key limit of a node's own database, which stores a user's longest key behind a prefix.
pub(crate) const MAX_WIDE_KEY_BYTES: usize = 48 << 10;

#[inline]
pub(crate) fn check(what: &str, size_bytes: usize, limit_bytes: usize) -> Result<()> {
    if size_bytes <= limit_bytes {
        return Ok(());
    }
    let limit = match limit_bytes.trailing_zeros() {
        30.. => format!("{} GiB", limit_bytes >> 30),
        20.. => format!("{} MiB", limit_bytes >> 20),
        10.. => format!("{} KiB", limit_bytes >> 10),
        _ => format!("{limit_bytes} bytes"),
    };
    Err(Error::too_large(what, size_bytes, &limit))
}

/// Accepts a name of 1 to [`MAX_NAME_BYTES`] bytes that has no control characters.
pub fn check_keyspace_name(name: &str) -> Result<()> {
    check("keyspace's name", name.len(), MAX_NAME_BYTES)?;
    if name.is_empty() || name.contains(char::is_control) {
        let message = format!("the keyspace name {name:?} is empty, or has a control character");
        return Err(Error::invalid(message));
    }
    Ok(())
}
