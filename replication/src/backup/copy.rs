//! Copying a keyspace in batches of bounded size, in either direction, and reporting progress.

use quorate_engine::{Batch, Result, Value};

const MAX_BATCH_KEYS: usize = 10_000;
/// A batch is written once it reaches this size, so its last value may take it further.
const FULL_BATCH_BYTES: usize = 4 << 20;

/// A step of [`Client::backup`](crate::Client::backup) or
/// [`Client::restore`](crate::Client::restore).
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum BackupProgress {
    /// The backup leaves out a secret keyspace, as its options ask.
    #[non_exhaustive]
    SkippedSecret {
        /// The keyspace's name.
        keyspace: String,
    },
    /// Another batch has been written.
    #[non_exhaustive]
    Copied {
        /// The keyspace's name.
        keyspace: String,
        /// How many keys of this keyspace have been copied so far.
        keys: u64,
    },
}

/// Passes `rows` to `write` in batches, and returns how many there were.
pub(super) fn copy_rows(
    keyspace: &str,
    rows: impl Iterator<Item = Result<(Value, Value)>>,
    write: impl Fn(Batch) -> Result<()>,
    on_progress: &mut dyn FnMut(&BackupProgress),
) -> Result<u64> {
    let (mut rows, mut keys) = (rows.peekable(), 0);
    while rows.peek().is_some() {
        let mut batch = Batch::new();
        while batch.len() < MAX_BATCH_KEYS && batch.size_bytes() < FULL_BATCH_BYTES {
            let Some((key, value)) = rows.next().transpose()? else {
                break;
            };
            batch.insert(key, value);
        }
        keys += batch.len() as u64;
        write(batch)?;
        let keyspace = keyspace.to_owned();
        on_progress(&BackupProgress::Copied { keyspace, keys });
    }
    Ok(keys)
}
