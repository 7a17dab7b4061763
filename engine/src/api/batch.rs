//! Writes that are applied together or not at all.

use crate::Value;
use crate::limits::MAX_BATCH_BYTES;
use crate::rows::{Bytes, Cell};

/// Writes to one keyspace that are applied together or not at all. To write to several keyspaces
/// at once, use [`Db::transaction`](crate::Db::transaction).
///
/// ```
/// # use quorate_engine as quorate;
/// # let db = quorate::Config::new().temporary(true).open()?;
/// db.insert("draft", "text")?;
///
/// let mut batch = quorate::Batch::new();
/// batch.remove("draft").insert("published", "text");
/// db.apply_batch(batch)?;
/// assert_eq!(db.first()?.unwrap().0, "published");
/// # Ok::<(), quorate::Error>(())
/// ```
#[derive(Clone, Debug, Default)]
pub struct Batch {
    pub(super) writes: Vec<(Bytes, Option<Cell>)>,
    pub(super) longest_value_bytes: usize,
    size_bytes: usize,
}

impl Batch {
    /// An empty batch.
    pub fn new() -> Self {
        Self::default()
    }

    /// Sets `key` to `value`. Limits are checked when the batch is applied.
    pub fn insert(&mut self, key: impl AsRef<[u8]>, value: impl AsRef<[u8]>) -> &mut Self {
        self.push(key.as_ref(), Some(value.as_ref()))
    }

    /// Removes `key`.
    pub fn remove(&mut self, key: impl AsRef<[u8]>) -> &mut Self {
        self.push(key.as_ref(), None)
    }

    /// How many writes were added.
    pub fn len(&self) -> usize {
        self.writes.len()
    }

    /// Whether no write was added.
    pub fn is_empty(&self) -> bool {
        self.writes.is_empty()
    }

    /// The bytes of all keys and values, which [`MAX_BATCH_BYTES`] limits.
    pub fn size_bytes(&self) -> usize {
        self.size_bytes
    }

    /// The writes in order, as keys with values. `None` is a removal.
    #[doc(hidden)]
    pub fn into_writes(self) -> impl Iterator<Item = (Value, Option<Value>)> {
        let writes = self.writes.into_iter();
        writes.map(|(key, cell)| (Value::after(0, key), cell.map(Cell::into_value)))
    }

    fn push(&mut self, key: &[u8], value: Option<&[u8]>) -> &mut Self {
        let value_bytes = value.map_or(0, <[u8]>::len);
        self.longest_value_bytes = self.longest_value_bytes.max(value_bytes);
        self.size_bytes = self.size_bytes.saturating_add(key.len() + value_bytes);
        // A longer key or value is refused when the batch is applied, and may not fit in a `Bytes`,
        // so it is truncated here.
        let held = |bytes: &[u8]| bytes.len().min(MAX_BATCH_BYTES);
        let cell = value.map(|value| Cell::new(&value[..held(value)], None));
        self.writes.push((key[..held(key)].into(), cell));
        self
    }
}
