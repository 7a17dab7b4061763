//! A node's tables as a server sees them: what is on disk, under the writes not yet committed.

use std::collections::BTreeMap;
use std::iter::Peekable;
use std::ops::Bound;

use bytes::Bytes;
use quorate_engine::{Batch, Error, ErrorKind, Keyspace, Result};
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::{Service, Span};
use crate::codec::{decode, encode};

/// An ordered map within a node's database: all the keys that start with one byte.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Table(u8);

impl Table {
    /// Each service numbers its own tables, from 0 to 15.
    pub const fn new(service: Service, number: u8) -> Self {
        assert!(number < 16);
        Self((service as u8) << 4 | number)
    }

    /// The key under which the database holds this table's `key`.
    pub fn stored_key(self, key: &[u8]) -> Vec<u8> {
        [&[self.0], key].concat()
    }
}

/// How much more one step may erase, so that dropping a large keyspace holds up no request.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct EraseBudget {
    /// How many more rows.
    pub rows: usize,
    /// How many more bytes of values. The last row may overdraw it.
    pub value_bytes: usize,
}

impl EraseBudget {
    fn is_spent(self) -> bool {
        self.rows == 0 || self.value_bytes == 0
    }
}

/// A stored key with its value, or with `None` if a pending write removes it.
type Row = (Bytes, Option<Bytes>);
type Rows<'a> = Peekable<Box<dyn Iterator<Item = Result<Row>> + 'a>>;

/// A node's database. Writes wait in memory, where reads see them, until the group commits.
pub struct Storage {
    disk: Keyspace,
    pending: BTreeMap<Bytes, Option<Bytes>>,
    pending_bytes: usize,
    must_commit: bool,
    writes: u64,
}

impl Storage {
    /// Starts with no pending writes.
    pub fn new(disk: Keyspace) -> Self {
        Self {
            disk,
            pending: BTreeMap::new(),
            pending_bytes: 0,
            must_commit: false,
            writes: 0,
        }
    }

    /// A row's bytes.
    pub fn get(&self, table: Table, key: &[u8]) -> Result<Option<Bytes>> {
        let key = table.stored_key(key);
        match self.pending.get(key.as_slice()) {
            Some(value) => Ok(value.clone()),
            None => Ok(self.disk.get(key)?.map(Bytes::from_owner)),
        }
    }

    /// Sets a row, with the group's batch.
    pub fn put(&mut self, table: Table, key: &[u8], value: Bytes) {
        self.write(table, key, Some(value));
    }

    /// Removes a row, with the group's batch.
    pub fn remove(&mut self, table: Table, key: &[u8]) {
        self.write(table, key, None);
    }

    /// [`get`](Self::get), then [`decode`](Self::decode).
    pub fn load<T: DeserializeOwned>(&self, table: Table, key: &[u8]) -> Result<Option<T>> {
        let stored = self.get(table, key)?;
        stored.map(|bytes| Self::decode(&bytes)).transpose()
    }

    /// Encodes a record, then [`put`](Self::put)s it.
    pub fn save(&mut self, table: Table, key: &[u8], value: &impl Serialize) {
        self.put(table, key, encode(value));
    }

    /// Decodes a stored record. One that does not decode is damage, not a bad request.
    pub fn decode<T: DeserializeOwned>(bytes: &[u8]) -> Result<T> {
        decode(bytes)
            .map_err(|_| Error::new(ErrorKind::Damaged, "a stored record cannot be decoded"))
    }

    /// Makes writes that no message waits for. They are committed with the next batch, or at the
    /// next tick, so a crash may undo them: use this for hints and for cleaning up.
    pub fn lazily<T>(&mut self, write: impl FnOnce(&mut Self) -> T) -> T {
        let must_commit = self.must_commit;
        let result = write(self);
        self.must_commit = must_commit;
        result
    }

    /// The keys and values between two bounds, in order, or from the last if `reverse`.
    pub fn range<'a>(
        &'a self,
        table: Table,
        (start, end): (Bound<&[u8]>, Bound<&[u8]>),
        reverse: bool,
    ) -> impl Iterator<Item = Result<(Bytes, Bytes)>> + use<'a> {
        let stored = |key| Bytes::from(table.stored_key(key));
        let start = match start.map(stored) {
            Bound::Unbounded => Bound::Included(stored(&[])),
            bound => bound,
        };
        let end = match end.map(stored) {
            Bound::Unbounded => Bound::Excluded(Bytes::from(vec![table.0 + 1])),
            bound => bound,
        };
        let span = Span {
            start,
            end,
            reverse,
        };
        let mut sources = (!span.is_empty()).then(|| {
            let Span { start, end, .. } = span;
            let pending = self.pending.range((start.clone(), end.clone()));
            let pending = pending.map(|(key, value)| Ok((key.clone(), value.clone())));
            let disk = self.disk.range::<Bytes, _>((start, end)).map(|row| {
                row.map(|(key, value)| (Bytes::from_owner(key), Some(Bytes::from_owner(value))))
            });
            (directed(pending, reverse), directed(disk, reverse))
        });
        std::iter::from_fn(move || {
            let (pending, disk) = sources.as_mut()?;
            loop {
                match next_merged(pending, disk, reverse)? {
                    Ok((key, Some(value))) => return Some(Ok((key.slice(1..), value))),
                    Ok((_, None)) => {}
                    Err(error) => return Some(Err(error)),
                }
            }
        })
    }

    /// The keys that start with `prefix`, in order, with their values.
    pub fn scan_prefix<'a>(
        &'a self,
        table: Table,
        prefix: &[u8],
    ) -> impl Iterator<Item = Result<(Bytes, Bytes)>> + use<'a> {
        self.range(table, Span::prefix(prefix).bounds(), false)
    }

    /// The rows of `span` among those that are stored behind `prefix`, with keys that lack it.
    pub fn range_under<'a>(
        &'a self,
        table: Table,
        prefix: &[u8],
        span: &Span,
    ) -> impl Iterator<Item = Result<(Bytes, Bytes)>> + use<'a> {
        let prefix_bytes = prefix.len();
        let rows = self.range(table, span.under(prefix).bounds(), span.reverse);
        rows.map(move |row| row.map(|(key, value)| (key.slice(prefix_bytes..), value)))
    }

    /// Removes the first rows of `span`, until `budget` is spent, and shows each to `on_erased`.
    /// Returns what may be left of the span.
    pub fn erase_some(
        &mut self,
        table: Table,
        span: &Span,
        budget: &mut EraseBudget,
        mut on_erased: impl FnMut(&Bytes, &Bytes),
    ) -> Result<Option<Span>> {
        let mut keys = Vec::new();
        let mut rows = self.range(table, span.bounds(), span.reverse);
        while !budget.is_spent()
            && let Some((key, value)) = rows.next().transpose()?
        {
            budget.rows -= 1;
            budget.value_bytes = budget.value_bytes.saturating_sub(value.len());
            on_erased(&key, &value);
            keys.push(key);
        }
        drop(rows);
        keys.iter().for_each(|key| self.remove(table, key));
        let rest = || keys.pop().map_or(span.clone(), |last| span.after(last));
        Ok(budget.is_spent().then(rest))
    }

    fn write(&mut self, table: Table, key: &[u8], value: Option<Bytes>) {
        self.pending_bytes += key.len() + value.as_ref().map_or(0, Bytes::len);
        self.pending.insert(table.stored_key(key).into(), value);
        self.must_commit = true;
        self.writes += 1;
    }

    /// How many writes were ever made, which tells whether a step has made one.
    pub(crate) fn writes(&self) -> u64 {
        self.writes
    }

    pub(crate) fn pending_bytes(&self) -> usize {
        self.pending_bytes
    }

    pub(crate) fn must_commit(&self) -> bool {
        self.must_commit
    }

    /// Makes the pending writes durable, unless all are lazy and `even_lazy` is not set.
    pub(crate) fn commit(&mut self, even_lazy: bool) -> Result<()> {
        if self.pending.is_empty() || !(self.must_commit || even_lazy) {
            return Ok(());
        }
        let mut batch = Batch::new();
        for (key, value) in &self.pending {
            match value {
                Some(value) => batch.insert(key, value),
                None => batch.remove(key),
            };
        }
        self.discard();
        self.disk.apply_batch(batch)
    }

    pub(crate) fn discard(&mut self) {
        self.pending.clear();
        self.pending_bytes = 0;
        self.must_commit = false;
    }
}

fn directed<'a>(
    rows: impl DoubleEndedIterator<Item = Result<Row>> + 'a,
    reverse: bool,
) -> Rows<'a> {
    let rows: Box<dyn Iterator<Item = _>> = if reverse {
        Box::new(rows.rev())
    } else {
        Box::new(rows)
    };
    rows.peekable()
}

/// The next row of either source. A pending row hides the disk's row of the same key.
fn next_merged(pending: &mut Rows, disk: &mut Rows, reverse: bool) -> Option<Result<Row>> {
    match (pending.peek(), disk.peek()) {
        (Some(Ok((new, _))), Some(Ok((old, _)))) if new == old => {
            disk.next();
            pending.next()
        }
        (Some(Ok((new, _))), Some(Ok((old, _)))) if (new < old) != reverse => pending.next(),
        (_, Some(_)) => disk.next(),
        (_, None) => pending.next(),
    }
}
