//! Serializable transactions, by optimistic concurrency control.
//!
//! A transaction reads a snapshot and buffers its writes. To commit, it takes the writer lock and
//! validates its read set: every key and span that it read must read the same now. If so, it is as
//! if all of it ran at that instant. If not, it runs again, and in the end with other writers
//! locked out.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;
use std::ops::RangeBounds;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;

use super::names::KeyspaceState;
use crate::layers::ReadView;
use crate::limits::{self, MAX_BATCH_BYTES};
use crate::rows::{Bytes, Cell, Direction, Span, Write};
use crate::{Db, Durability, Error, ErrorKind, Iter, Keyspace, Result, Snapshot, Value};

const OPTIMISTIC_ATTEMPTS: usize = 4;
/// With other writers locked out, validation can still fail: a key expires, a checkpoint moves a
/// large value that was read, or the closure itself writes outside the transaction.
const EXCLUSIVE_ATTEMPTS: usize = 8;

/// The reads and writes of one attempt at a [`Db::transaction`]. It sees its own writes.
pub struct Transaction {
    writes: BTreeMap<Bytes, Option<Cell>>,
    written_bytes: usize,
    keys_read: BTreeSet<Bytes>,
    /// Each span that was asked for, and what its iterator has not reached.
    spans_read: Vec<(Span, Arc<Mutex<Span>>)>,
    keyspaces: Vec<Arc<KeyspaceState>>,
    snapshot: Snapshot,
}

impl Db {
    /// Runs `body` as one serializable transaction over any of this database's keyspaces.
    ///
    /// If `body` returns `Ok`, all its writes are committed together; if `Err`, none is. It may
    /// be called several times, so it should have no other effects. Range reads are protected too:
    /// a key that appears in one meanwhile makes it run again. After a few such conflicts it runs
    /// while other writers wait, so it must not itself wait for another thread's write.
    ///
    /// ```
    /// # use quorate_engine as quorate;
    /// # let db = quorate::Config::new().temporary(true).open()?;
    /// let (seats, tickets) = (db.keyspace("seats")?, db.keyspace("tickets")?);
    /// let book = |name: &str| {
    ///     db.transaction(|tx| {
    ///         let taken = tx.scan_prefix(&seats, "row1/").count();
    ///         if taken == 2 {
    ///             return Ok(false);
    ///         }
    ///         let seat = format!("row1/{taken}");
    ///         tx.insert(&seats, &seat, name)?;
    ///         tx.insert(&tickets, name, &seat)?;
    ///         Ok::<_, quorate::Error>(true)
    ///     })
    /// };
    /// assert_eq!([book("ada")?, book("bob")?, book("cyd")?], [true, true, false]);
    /// # Ok::<(), quorate::Error>(())
    /// ```
    pub fn transaction<T, E: From<Error>>(
        &self,
        mut body: impl FnMut(&mut Transaction) -> Result<T, E>,
    ) -> Result<T, E> {
        let mut attempts = |count| {
            for _ in 0..count {
                let mut transaction = Transaction::new(self.snapshot());
                let outcome = body(&mut transaction)?;
                if transaction.commit(self.durability)? {
                    return Ok(Some(outcome));
                }
            }
            Ok::<_, E>(None)
        };
        if let Some(outcome) = attempts(OPTIMISTIC_ATTEMPTS)? {
            return Ok(outcome);
        }
        let outcome = self
            .engine()
            .exclusively(|| attempts(EXCLUSIVE_ATTEMPTS))??;
        let message = "what the transaction reads keeps changing, although no other thread writes";
        outcome.ok_or_else(|| Error::new(ErrorKind::Conflict, message).into())
    }
}

impl Transaction {
    fn new(snapshot: Snapshot) -> Self {
        Self {
            writes: BTreeMap::new(),
            written_bytes: 0,
            keys_read: BTreeSet::new(),
            spans_read: Vec::new(),
            keyspaces: Vec::new(),
            snapshot,
        }
    }

    /// The value of `key`.
    pub fn get(&mut self, keyspace: &Keyspace, key: impl AsRef<[u8]>) -> Result<Option<Value>> {
        self.enter(keyspace)?;
        let key = keyspace.stored_key(key.as_ref())?;
        let view = &self.snapshot.view;
        if let Some(written) = self.writes.get(&key) {
            let live = written.clone().filter(|cell| cell.is_live(|| view.now_ms));
            return Ok(live.map(Cell::into_value));
        }
        self.keys_read.insert(key.clone());
        view.get(&key)
    }

    /// The keys within `range`, with their values. Only the part that you walk counts as read.
    pub fn range<K: AsRef<[u8]>, R: RangeBounds<K>>(
        &mut self,
        keyspace: &Keyspace,
        range: R,
    ) -> Iter {
        self.scan(keyspace, keyspace.span(range))
    }

    /// The keys that start with `prefix`, with their values.
    pub fn scan_prefix(&mut self, keyspace: &Keyspace, prefix: impl AsRef<[u8]>) -> Iter {
        self.scan(keyspace, keyspace.prefix_span(prefix.as_ref()))
    }

    /// Sets `key` to `value`.
    pub fn insert(
        &mut self,
        keyspace: &Keyspace,
        key: impl AsRef<[u8]>,
        value: impl AsRef<[u8]>,
    ) -> Result<()> {
        let (key, value) = (key.as_ref(), value.as_ref());
        let write = keyspace.write(key, Some(value))?;
        self.add(keyspace, key.len() + value.len(), [write])
    }

    /// Sets `key` to `value` for a while, as [`Keyspace::insert_with_ttl`] does.
    pub fn insert_with_ttl(
        &mut self,
        keyspace: &Keyspace,
        key: impl AsRef<[u8]>,
        value: impl AsRef<[u8]>,
        time_to_live: Duration,
    ) -> Result<()> {
        let (key, value) = (key.as_ref(), value.as_ref());
        let writes = keyspace.expiring_writes(key, value, time_to_live)?;
        self.add(keyspace, key.len() + value.len(), writes)
    }

    /// Removes `key`, if it exists.
    pub fn remove(&mut self, keyspace: &Keyspace, key: impl AsRef<[u8]>) -> Result<()> {
        let key = key.as_ref();
        self.add(keyspace, key.len(), [keyspace.write(key, None)?])
    }

    fn enter(&mut self, keyspace: &Keyspace) -> Result<()> {
        keyspace.check_belongs_to(&self.snapshot.shared)?;
        keyspace.state.check_exists()?;
        if !(self.keyspaces.iter()).any(|state| Arc::ptr_eq(state, &keyspace.state)) {
            self.keyspaces.push(keyspace.state.clone());
        }
        Ok(())
    }

    fn add(
        &mut self,
        keyspace: &Keyspace,
        bytes: usize,
        writes: impl IntoIterator<Item = Write>,
    ) -> Result<()> {
        self.enter(keyspace)?;
        limits::check("transaction", self.written_bytes + bytes, MAX_BATCH_BYTES)?;
        self.written_bytes += bytes;
        for write in writes {
            if let Write::Key(key, cell) = write {
                self.writes.insert(key, cell);
            }
        }
        Ok(())
    }

    fn scan(&mut self, keyspace: &Keyspace, span: Span) -> Iter {
        let written = self.writes.range::<Bytes, _>(&span.start..&span.end);
        let written = written
            .map(|(key, cell)| (key.clone(), cell.clone()))
            .collect();
        let unread = Arc::new(Mutex::new(span.clone()));
        self.spans_read.push((span.clone(), unread.clone()));
        let rows = self.snapshot.scan(keyspace, span);
        rows.in_transaction(written, unread)
            .or_error(self.enter(keyspace))
    }

    /// Returns `false`, and writes nothing, if what was read has changed.
    fn commit(self, durability: Durability) -> Result<bool> {
        if self.writes.is_empty() {
            return Ok(true);
        }
        let walked = |(span, unread): &(Span, Arc<Mutex<Span>>)| {
            let Span { start, end } = unread.lock().clone();
            [
                Span::new(span.start.clone(), start),
                Span::new(end, span.end.clone()),
            ]
        };
        let spans = self.spans_read.iter().flat_map(walked);
        let spans = Span::coalesce(spans.filter(|span| !span.is_empty()).collect());

        let engine = &self.snapshot.shared.engine;
        let mut guard = engine.lock_writer()?;
        (self.keyspaces.iter()).try_for_each(|state| state.check_exists())?;
        guard.drain_pending_if(|write| match write {
            Write::Key(key, _) if self.keys_read.contains(key) => true,
            Write::Key(..) => spans.iter().any(|span| write.touches(span)),
            Write::RemoveSpan(_) => true,
        })?;
        if engine.position() != self.snapshot.view.position
            && !self.reads_the_same(&engine.read_view(), &spans)?
        {
            return Ok(false);
        }
        let writes = self.writes.into_iter();
        guard.commit(
            writes.map(|(key, cell)| Write::Key(key, cell)).collect(),
            durability,
        )?;
        Ok(true)
    }

    fn reads_the_same(&self, now: &ReadView, spans: &[Span]) -> Result<bool> {
        let then = &self.snapshot.view;
        for key in &self.keys_read {
            if then.cell(key)? != now.cell(key)? {
                return Ok(false);
            }
        }
        for span in spans {
            let mut current = now.scan(span, Direction::Forward);
            for row in then.scan(span, Direction::Forward) {
                if Some(row?) != current.next().transpose()? {
                    return Ok(false);
                }
            }
            if current.next().transpose()?.is_some() {
                return Ok(false);
            }
        }
        Ok(true)
    }
}

impl fmt::Debug for Transaction {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter
            .debug_struct("Transaction")
            .finish_non_exhaustive()
    }
}
