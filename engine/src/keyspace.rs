//! An ordered map of bytes.

use std::collections::BTreeMap;
use std::ops::{Bound, RangeBounds};
use std::sync::Arc;

use parking_lot::Mutex;

use crate::{Batch, Error, ErrorKind, Result, Value};

#[derive(Clone, Debug, Default)]
pub(crate) struct Rows {
    pub map: BTreeMap<Value, Value>,
    pub fail_writes: bool,
}

/// An ordered map of bytes.
#[derive(Clone, Debug)]
pub struct Keyspace(pub(crate) Arc<Mutex<Rows>>);

/// Keys and values in key order.
pub type Iter = std::vec::IntoIter<Result<(Value, Value)>>;

impl Keyspace {
    /// The value of `key`.
    pub fn get(&self, key: impl AsRef<[u8]>) -> Result<Option<Value>> {
        Ok(self.0.lock().map.get(key.as_ref()).cloned())
    }

    /// Sets `key` to `value`.
    pub fn insert(&self, key: impl AsRef<[u8]>, value: impl AsRef<[u8]>) -> Result<()> {
        let mut batch = Batch::new();
        batch.insert(key, value);
        self.apply_batch(batch)
    }

    /// Removes `key`.
    pub fn remove(&self, key: impl AsRef<[u8]>) -> Result<()> {
        let mut batch = Batch::new();
        batch.remove(key);
        self.apply_batch(batch)
    }

    /// Applies all of the batch's writes, or none.
    pub fn apply_batch(&self, batch: Batch) -> Result<()> {
        let mut rows = self.0.lock();
        if rows.fail_writes {
            return Err(Error::new(ErrorKind::Io, "the disk failed a write"));
        }
        for (key, value) in batch.0 {
            match value {
                Some(value) => rows.map.insert(key, value),
                None => rows.map.remove(&key),
            };
        }
        Ok(())
    }

    /// The keys within `range`.
    pub fn range<K: AsRef<[u8]>, R: RangeBounds<K>>(&self, range: R) -> Iter {
        let start = range.start_bound().map(AsRef::as_ref);
        let end = (Bound::Unbounded, range.end_bound().map(AsRef::as_ref));
        self.rows_from(start, |key| RangeBounds::<[u8]>::contains(&end, key))
    }

    /// The keys that start with `prefix`.
    pub fn scan_prefix(&self, prefix: impl AsRef<[u8]>) -> Iter {
        let prefix = prefix.as_ref();
        self.rows_from(Bound::Included(prefix), |key| key.starts_with(prefix))
    }

    /// All keys.
    pub fn iter(&self) -> Iter {
        self.scan_prefix([])
    }

    fn rows_from(&self, start: Bound<&[u8]>, within: impl Fn(&[u8]) -> bool) -> Iter {
        let rows = self.0.lock();
        let found = rows.map.range::<[u8], _>((start, Bound::Unbounded));
        let found = found.take_while(|(key, _)| within(key));
        let found = found.map(|(key, value)| Ok((key.clone(), value.clone())));
        found.collect::<Vec<_>>().into_iter()
    }
}
