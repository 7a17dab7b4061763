//! Keys as errors and findings show them.

const MAX_QUOTED_BYTES: usize = 64;

/// The start of `key`, escaped and in double quotes.
pub(super) fn quote_key(key: &[u8]) -> String {
    let shown = &key[..key.len().min(MAX_QUOTED_BYTES)];
    let more = if shown.len() < key.len() { "…" } else { "" };
    format!("\"{}{more}\"", shown.escape_ascii())
}
