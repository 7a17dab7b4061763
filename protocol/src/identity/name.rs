//! The syntax of names.

use quorate_engine::{Error, Result};

const MAX_NAME_BYTES: usize = 64;

/// Checks the name of a member, a client or a replicated keyspace; `kind` says which, for the
/// error. The syntax is narrow because names go into certificates and folder names.
pub fn check_name(kind: &str, name: &str) -> Result<()> {
    let plain = |byte: u8| byte.is_ascii_alphanumeric() || b"._-".contains(&byte);
    if (1..=MAX_NAME_BYTES).contains(&name.len())
        && name.bytes().all(plain)
        && !name.starts_with(['.', '-'])
    {
        return Ok(());
    }
    Err(Error::invalid(format!(
        "{name:?} cannot name a {kind}: use 1 to {MAX_NAME_BYTES} ASCII letters, digits, '_', '.' \
         or '-', and start with neither of the last two"
    )))
}
