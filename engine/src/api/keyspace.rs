//! A keyspace, and the calls that read it.

use std::fmt;
use std::ops::{Bound, RangeBounds};
use std::sync::Arc;

use super::names::KeyspaceState;
use super::shared::Shared;
use crate::core::Engine;
use crate::layers::ReadView;
use crate::rows::{Bytes, Span, now_ms};
use crate::{Durability, Error, Iter, Result, Value, limits};

/// An ordered map from bytes to bytes. Keys sort as byte strings do.
///
/// Every call is atomic, and takes effect at one instant between its start and its return.
///
/// ```
/// # use quorate_engine as quorate;
/// # let db = quorate::Config::new().temporary(true).open()?;
/// let fruit = db.keyspace("fruit")?;
/// fruit.insert("pear", "green")?;
/// fruit.insert("apple", "red")?;
/// fruit.insert("plum", "blue")?;
///
/// assert_eq!(fruit.get("pear")?.unwrap(), "green");
/// assert_eq!(fruit.first()?.unwrap().0, "apple");
/// assert_eq!(fruit.last()?.unwrap().0, "plum");
/// assert_eq!(fruit.scan_prefix("p").count(), 2);
/// # Ok::<(), quorate::Error>(())
/// ```
#[derive(Clone)]
pub struct Keyspace {
    pub(super) shared: Arc<Shared>,
    pub(super) state: Arc<KeyspaceState>,
    pub(super) durability: Durability,
}

impl Keyspace {
    /// The keyspace's name.
    pub fn name(&self) -> &str {
        &self.state.name
    }

    /// The value of `key`.
    pub fn get(&self, key: impl AsRef<[u8]>) -> Result<Option<Value>> {
        self.state.check_exists()?;
        self.engine().get(&self.stored_key(key.as_ref())?)
    }

    /// Whether `key` has a value. It does not read a large one.
    pub fn contains_key(&self, key: impl AsRef<[u8]>) -> Result<bool> {
        self.state.check_exists()?;
        let cell = self.engine().cell(&self.stored_key(key.as_ref())?)?;
        Ok(cell.is_some_and(|cell| cell.is_live(now_ms)))
    }

    /// All keys and values.
    pub fn iter(&self) -> Iter {
        self.scan_prefix([])
    }

    /// The keys within `range`, with their values. Bounds that cross give no keys.
    ///
    /// ```
    /// # use quorate_engine as quorate;
    /// # let db = quorate::Config::new().temporary(true).open()?;
    /// for day in ["03-01", "03-15", "04-02"] {
    ///     db.insert(day, "")?;
    /// }
    /// let march_backwards = db.range("03-01".."04-01").keys().rev();
    /// assert_eq!(march_backwards.collect::<Result<Vec<_>, _>>()?, ["03-15", "03-01"]);
    /// # Ok::<(), quorate::Error>(())
    /// ```
    pub fn range<K: AsRef<[u8]>, R: RangeBounds<K>>(&self, range: R) -> Iter {
        self.scan(self.span(range))
    }

    /// The keys that start with `prefix`, with their values.
    pub fn scan_prefix(&self, prefix: impl AsRef<[u8]>) -> Iter {
        self.scan(self.prefix_span(prefix.as_ref()))
    }

    /// The least key, with its value.
    pub fn first(&self) -> Result<Option<(Value, Value)>> {
        self.iter().next().transpose()
    }

    /// The greatest key, with its value.
    pub fn last(&self) -> Result<Option<(Value, Value)>> {
        self.iter().next_back().transpose()
    }

    /// The greatest key that is less than `key`, with its value.
    pub fn get_lt(&self, key: impl AsRef<[u8]>) -> Result<Option<(Value, Value)>> {
        self.range(..key).next_back().transpose()
    }

    /// The least key that is greater than `key`, with its value.
    pub fn get_gt(&self, key: impl AsRef<[u8]>) -> Result<Option<(Value, Value)>> {
        let after = (Bound::Excluded(key), Bound::Unbounded);
        self.range(after).next().transpose()
    }

    /// How many keys there are. It counts them one by one.
    pub fn len(&self) -> Result<u64> {
        (self.iter().keys()).try_fold(0, |count, key| key.map(|_| count + 1))
    }

    /// Whether there are no keys.
    pub fn is_empty(&self) -> Result<bool> {
        Ok(self.iter().keys().next().transpose()?.is_none())
    }

    fn scan(&self, span: Span) -> Iter {
        let view = self.engine().read_view();
        self.scan_in(view, span).or_error(self.state.check_exists())
    }

    pub(super) fn scan_in(&self, view: ReadView, span: Span) -> Iter {
        Iter::new(self.shared.clone(), self.state.prefix.len(), view, span)
    }

    #[inline]
    pub(super) fn engine(&self) -> &Engine {
        &self.shared.engine
    }

    #[inline]
    pub(super) fn stored_key(&self, key: &[u8]) -> Result<Bytes> {
        limits::check("key", key.len(), self.engine().settings.max_key_bytes)?;
        Ok(Bytes::fused(&self.state.prefix, key))
    }

    pub(super) fn span<K: AsRef<[u8]>>(&self, range: impl RangeBounds<K>) -> Span {
        Span::within(&self.state.prefix, range)
    }

    pub(super) fn prefix_span(&self, prefix: &[u8]) -> Span {
        Span::prefixed(&Bytes::fused(&self.state.prefix, prefix))
    }

    pub(super) fn check_belongs_to(&self, database: &Arc<Shared>) -> Result<()> {
        if !Arc::ptr_eq(&self.shared, database) {
            let message = format!("the keyspace {:?} is of another database", self.name());
            return Err(Error::invalid(message));
        }
        Ok(())
    }
}

impl IntoIterator for &Keyspace {
    type Item = Result<(Value, Value)>;
    type IntoIter = Iter;

    fn into_iter(self) -> Iter {
        self.iter()
    }
}

impl fmt::Debug for Keyspace {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        (formatter.debug_tuple("Keyspace").field(&self.name())).finish()
    }
}
