//! Writes that are applied together or not at all.

use crate::Value;

/// Writes to one keyspace that are applied together or not at all.
#[derive(Clone, Debug, Default)]
pub struct Batch(pub(crate) Vec<(Value, Option<Value>)>);

impl Batch {
    /// An empty batch.
    pub fn new() -> Self {
        Self::default()
    }

    /// Sets `key` to `value`.
    pub fn insert(&mut self, key: impl AsRef<[u8]>, value: impl AsRef<[u8]>) -> &mut Self {
        self.0
            .push((key.as_ref().into(), Some(value.as_ref().into())));
        self
    }

    /// Removes `key`.
    pub fn remove(&mut self, key: impl AsRef<[u8]>) -> &mut Self {
        self.0.push((key.as_ref().into(), None));
        self
    }
}

impl Batch {
    #[doc(hidden)]
    pub fn into_writes(self) -> impl Iterator<Item = (Value, Option<Value>)> {
        self.0.into_iter()
    }
}

/// How a compare-and-swap ended.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Swap {
    /// The key has the new value.
    Done,
    /// Nothing changed.
    Mismatch {
        /// The value that the key had instead.
        current: Option<Value>,
    },
}

impl crate::Config {
    /// The size of the cache in bytes.
    pub fn cache_capacity(self, _bytes: u64) -> Self {
        self
    }
}
