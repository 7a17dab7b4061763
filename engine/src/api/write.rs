//! The calls that write to a keyspace without reading it.

use std::ops::RangeBounds;
use std::time::Duration;

use crate::core::expiring;
use crate::limits::{self, MAX_BATCH_BYTES, MAX_VALUE_BYTES};
use crate::rows::{Cell, Direction, Span, Write, now_ms};
use crate::{Batch, Durability, Keyspace, Result};

/// A range of at most this many keys gets point tombstones, because every read must check each
/// range tombstone.
const MAX_POINT_TOMBSTONES: usize = 128;

impl Keyspace {
    /// Sets `key` to `value`. This ends any time to live that the key had.
    pub fn insert(&self, key: impl AsRef<[u8]>, value: impl AsRef<[u8]>) -> Result<()> {
        self.commit(vec![self.write(key.as_ref(), Some(value.as_ref()))?])
    }

    /// Sets `key` to `value` for a while. Once the system's clock has passed the time, reads find
    /// no value. Soon after, the key is removed, watchers are told, and its space is reclaimed.
    ///
    /// ```
    /// # use quorate_engine as quorate;
    /// # let db = quorate::Config::new().temporary(true).open()?;
    /// use std::time::Duration;
    ///
    /// db.insert_with_ttl("session", "ada", Duration::from_secs(3600))?;
    /// db.insert_with_ttl("code", "4711", Duration::from_millis(1))?;
    /// std::thread::sleep(Duration::from_millis(5));
    ///
    /// assert_eq!(db.get("code")?, None);
    /// assert!(db.ttl("session")?.unwrap() > Duration::from_secs(3000));
    /// # Ok::<(), quorate::Error>(())
    /// ```
    pub fn insert_with_ttl(
        &self,
        key: impl AsRef<[u8]>,
        value: impl AsRef<[u8]>,
        time_to_live: Duration,
    ) -> Result<()> {
        let writes = self.expiring_writes(key.as_ref(), value.as_ref(), time_to_live)?;
        self.commit(writes.into())
    }

    /// How long `key` has left to live, if it exists and has a time to live.
    pub fn ttl(&self, key: impl AsRef<[u8]>) -> Result<Option<Duration>> {
        self.state.check_exists()?;
        let cell = self.engine().cell(&self.stored_key(key.as_ref())?)?;
        let left_ms = cell.and_then(|cell| cell.expiry_ms()?.checked_sub(now_ms()));
        Ok(left_ms.filter(|&left| left > 0).map(Duration::from_millis))
    }

    /// Removes `key`, if it exists.
    pub fn remove(&self, key: impl AsRef<[u8]>) -> Result<()> {
        self.commit(vec![self.write(key.as_ref(), None)?])
    }

    /// Removes all keys within `range`, atomically. It is quick however many there are.
    ///
    /// ```
    /// # use quorate_engine as quorate;
    /// # let db = quorate::Config::new().temporary(true).open()?;
    /// for year in ["2023", "2024", "2025"] {
    ///     db.insert(year, "")?;
    /// }
    /// db.remove_range(.."2025")?;
    /// assert_eq!(db.len()?, 1);
    /// db.clear()?;
    /// assert!(db.is_empty()?);
    /// # Ok::<(), quorate::Error>(())
    /// ```
    pub fn remove_range<K: AsRef<[u8]>, R: RangeBounds<K>>(&self, range: R) -> Result<()> {
        for bound in [range.start_bound(), range.end_bound()] {
            if let std::ops::Bound::Included(key) | std::ops::Bound::Excluded(key) = bound {
                self.stored_key(key.as_ref())?;
            }
        }
        self.remove_span(self.span(range))
    }

    /// Removes all keys, atomically.
    pub fn clear(&self) -> Result<()> {
        self.commit(vec![Write::RemoveSpan(self.prefix_span(&[]))])
    }

    /// Applies all of the batch's writes, in order, or none of them.
    pub fn apply_batch(&self, batch: Batch) -> Result<()> {
        limits::check("batch", batch.size_bytes(), MAX_BATCH_BYTES)?;
        limits::check("value", batch.longest_value_bytes, MAX_VALUE_BYTES)?;
        let mut writes = Vec::with_capacity(batch.len());
        for (key, cell) in batch.writes {
            writes.push(Write::Key(self.stored_key(&key)?, cell));
        }
        self.commit(writes)
    }

    /// A handle to this keyspace whose writes do not wait for the disk.
    /// See [`Durability::Buffered`].
    ///
    /// ```
    /// # use quorate_engine as quorate;
    /// # let path = tempfile::tempdir().unwrap();
    /// let db = quorate::Db::open(&path)?;
    /// let fast = db.buffered();
    /// for number in 0..1000_u32 {
    ///     fast.insert(number.to_be_bytes(), "")?;
    /// }
    /// db.flush()?; // all of them are durable now
    /// # Ok::<(), quorate::Error>(())
    /// ```
    #[must_use]
    pub fn buffered(&self) -> Self {
        Self {
            durability: Durability::Buffered,
            ..self.clone()
        }
    }

    /// Returns once all earlier writes to the database, in any keyspace, are durable.
    pub fn flush(&self) -> Result<()> {
        self.engine().flush()
    }

    fn remove_span(&self, span: Span) -> Result<()> {
        let mut guard = self.engine().lock_writer()?;
        self.state.check_exists()?;
        guard.drain_pending_if(|write| write.touches(&span))?;
        // Tombstones count towards the limit, so that a range full of them is not scanned to its
        // end.
        let rows = self.engine().read_view().rows(&span, Direction::Forward);
        let rows = rows
            .take(MAX_POINT_TOMBSTONES + 1)
            .collect::<Result<Vec<_>>>()?;
        let writes = if rows.len() > MAX_POINT_TOMBSTONES {
            vec![Write::RemoveSpan(span)]
        } else {
            let present = rows.into_iter().filter(|(_, cell)| cell.is_some());
            present
                .map(|(key, _)| Write::Key(key[..].into(), None))
                .collect()
        };
        guard.commit(writes, self.durability)
    }

    pub(super) fn write(&self, key: &[u8], value: Option<&[u8]>) -> Result<Write> {
        limits::check("value", value.map_or(0, <[u8]>::len), MAX_VALUE_BYTES)?;
        let key = self.stored_key(key)?;
        Ok(Write::Key(key, value.map(|value| Cell::new(value, None))))
    }

    pub(super) fn expiring_writes(
        &self,
        key: &[u8],
        value: &[u8],
        time_to_live: Duration,
    ) -> Result<[Write; 2]> {
        limits::check("value", value.len(), MAX_VALUE_BYTES)?;
        let key = self.stored_key(key)?;
        let (cell, expiry_entry) = expiring(&key, value, time_to_live);
        let rows = [(key, cell), (expiry_entry, Cell::new(&[], None))];
        Ok(rows.map(|(key, cell)| Write::Key(key, Some(cell))))
    }

    fn commit(&self, writes: Vec<Write>) -> Result<()> {
        let guard = self.engine().lock_writer()?;
        self.state.check_exists()?;
        guard.commit(writes, self.durability)
    }
}
