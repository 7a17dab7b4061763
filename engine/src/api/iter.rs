//! Iterators over one consistent state.

use std::fmt;
use std::iter::FusedIterator;
use std::sync::Arc;

use parking_lot::Mutex;

use super::shared::Shared;
use crate::layers::{ReadView, Scan};
use crate::rows::{Bytes, Cell, Direction, Merge, Row, Span};
use crate::{Error, Result, Value};

/// Keys with their values, in key order from either end.
///
/// It sees the database as it was when it was made, whatever is written meanwhile. It holds no
/// lock, so you may write while you iterate. After an error it ends.
///
/// ```
/// # use quorate_engine as quorate;
/// # let db = quorate::Config::new().temporary(true).open()?;
/// db.insert("a", "1")?;
/// db.insert("b", "2")?;
/// for row in db.iter() {
///     let (key, value) = row?;
///     db.insert([&key[..], b"-copy"].concat(), value)?; // the loop does not meet the copies
/// }
/// assert_eq!(db.len()?, 4);
/// # Ok::<(), quorate::Error>(())
/// ```
#[must_use = "an iterator reads nothing until it is used"]
pub struct Iter {
    span: Span,
    prefix_bytes: usize,
    /// The walks from the front and from the back. Each starts at its first use.
    ends: [End; 2],
    ended: bool,
    error: Option<Error>,
    /// A transaction's own writes, and the part of the span that it has not read.
    transaction: Option<(Vec<Row>, Arc<Mutex<Span>>)>,
    view: ReadView,
    /// Last, so that the read view releases its files while the database is still locked.
    _database: Arc<Shared>,
}

#[derive(Default)]
struct End {
    scan: Option<Scan>,
    reached: Option<Bytes>,
}

impl Iter {
    /// `span` lies within one keyspace, whose prefix has `prefix_bytes` and is cut from each key.
    pub(super) fn new(
        database: Arc<Shared>,
        prefix_bytes: usize,
        view: ReadView,
        span: Span,
    ) -> Self {
        Self {
            ended: span.is_empty(),
            span,
            prefix_bytes,
            ends: Default::default(),
            error: None,
            transaction: None,
            view,
            _database: database,
        }
    }

    /// Yields only the error, if `check` is one.
    pub(super) fn or_error(mut self, check: Result<()>) -> Self {
        if let Err(error) = check {
            (self.error, self.ended) = (Some(error), true);
        }
        self
    }

    pub(super) fn in_transaction(mut self, written: Vec<Row>, unread: Arc<Mutex<Span>>) -> Self {
        self.transaction = Some((written, unread));
        self
    }

    /// Only the keys. Large values are not read.
    pub fn keys(self) -> impl DoubleEndedIterator<Item = Result<Value>> + Send + 'static {
        Keys(self)
    }

    /// Only the values.
    pub fn values(self) -> impl DoubleEndedIterator<Item = Result<Value>> + Send + 'static {
        self.map(|row| row.map(|(_, value)| value))
    }

    // Without inlining, moving the row through each return took a tenth of a scan's time.
    #[inline(always)]
    fn step(&mut self, direction: Direction) -> Option<Result<(Bytes, Cell)>> {
        if self.ended {
            return self.error.take().map(Err);
        }
        let [near, far] = match (direction, &mut self.ends) {
            (Direction::Forward, [front, back]) => [front, back],
            (Direction::Backward, [front, back]) => [back, front],
        };
        let scan = near.scan.get_or_insert_with(|| {
            let mut merge = Merge::new(direction);
            if let Some((written, _)) = &self.transaction {
                merge.push_rows(written.clone());
            }
            self.view.scan_beneath(merge, &self.span)
        });
        let row = scan.next().filter(|row| match (row, &far.reached) {
            (Ok((key, _)), Some(reached)) => direction.compare(key, reached).is_lt(),
            _ => true,
        });
        match &row {
            Some(Ok((key, _))) => near.reached = Some(key.clone()),
            _ => self.ended = true,
        }
        if let Some((_, unread)) = &self.transaction {
            let unread = &mut *unread.lock();
            match &row {
                Some(Ok((key, _))) => unread.pass(key, direction),
                _ => unread.end = unread.start.clone(),
            }
        }
        row
    }

    #[inline]
    fn row(&mut self, direction: Direction) -> Option<Result<(Value, Value)>> {
        Some(self.step(direction)?.and_then(|(key, cell)| {
            let value = self.view.layers.value(&key, cell);
            self.ended = value.is_err();
            Ok((Value::after(self.prefix_bytes, key), value?))
        }))
    }

    fn key(&mut self, direction: Direction) -> Option<Result<Value>> {
        let row = self.step(direction)?;
        Some(row.map(|(key, _)| Value::after(self.prefix_bytes, key)))
    }
}

impl Iterator for Iter {
    type Item = Result<(Value, Value)>;

    fn next(&mut self) -> Option<Self::Item> {
        self.row(Direction::Forward)
    }

    fn last(mut self) -> Option<Self::Item> {
        self.next_back()
    }
}

impl DoubleEndedIterator for Iter {
    fn next_back(&mut self) -> Option<Self::Item> {
        self.row(Direction::Backward)
    }
}

impl FusedIterator for Iter {}

impl fmt::Debug for Iter {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.debug_struct("Iter").finish_non_exhaustive()
    }
}

struct Keys(Iter);

impl Iterator for Keys {
    type Item = Result<Value>;

    fn next(&mut self) -> Option<Self::Item> {
        self.0.key(Direction::Forward)
    }
}

impl DoubleEndedIterator for Keys {
    fn next_back(&mut self) -> Option<Self::Item> {
        self.0.key(Direction::Backward)
    }
}
