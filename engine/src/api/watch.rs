//! Following the changes to some keys.

use std::fmt;
use std::sync::Arc;
use std::time::{Duration, Instant};

use crate::core::{Change, WatchQueue};
use crate::{Error, ErrorKind, Keyspace, Result, Value};

/// One change to one key.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Event {
    /// The key was set.
    Insert {
        /// The key.
        key: Value,
        /// Its new value.
        value: Value,
    },
    /// The key was removed, or has expired.
    Remove {
        /// The key.
        key: Value,
    },
}

impl Event {
    /// The key that changed.
    pub fn key(&self) -> &Value {
        match self {
            Self::Insert { key, .. } | Self::Remove { key } => key,
        }
    }
}

/// The changes that [`Keyspace::watch_prefix`] asked for, in commit order.
///
/// `next` waits for a change, and returns `None` once the database is closed. A watcher never holds
/// up a writer. If it falls 16 MiB behind, it gets one error of kind [`ErrorKind::Lagged`] in place
/// of the changes that it missed, and then goes on.
#[must_use = "changes are collected only while the watcher lives"]
pub struct Watcher {
    queue: Arc<WatchQueue>,
    prefix_bytes: usize,
}

impl Keyspace {
    /// Follows all later changes to the keys that start with `prefix`.
    ///
    /// ```
    /// # use quorate_engine as quorate;
    /// # let db = quorate::Config::new().temporary(true).open()?;
    /// use quorate::Event;
    ///
    /// let mut jobs = db.watch_prefix("job/");
    /// db.insert("note", "unrelated")?;
    /// db.insert("job/1", "print")?;
    ///
    /// let expected = Event::Insert { key: "job/1".into(), value: "print".into() };
    /// assert_eq!(jobs.next().unwrap()?, expected);
    /// # Ok::<(), quorate::Error>(())
    /// ```
    pub fn watch_prefix(&self, prefix: impl AsRef<[u8]>) -> Watcher {
        let queue = WatchQueue::new(self.prefix_span(prefix.as_ref()));
        self.engine().watch(&queue);
        Watcher {
            queue,
            prefix_bytes: self.state.prefix.len(),
        }
    }
}

impl Watcher {
    /// As `next`, but also returns `None` if no change comes within `timeout`.
    pub fn next_timeout(&mut self, timeout: Duration) -> Option<Result<Event>> {
        self.next_before(Instant::now().checked_add(timeout))
    }

    fn next_before(&mut self, deadline: Option<Instant>) -> Option<Result<Event>> {
        let Change::Row((key, cell)) = self.queue.pop(deadline)? else {
            let message = "the watcher fell behind and missed changes; read the keys afresh";
            return Some(Err(Error::new(ErrorKind::Lagged, message)));
        };
        let key = Value::after(self.prefix_bytes, key);
        Some(Ok(match cell.map(|cell| cell.into_value()) {
            Some(value) => Event::Insert { key, value },
            None => Event::Remove { key },
        }))
    }
}

impl Iterator for Watcher {
    type Item = Result<Event>;

    fn next(&mut self) -> Option<Self::Item> {
        self.next_before(None)
    }
}

impl fmt::Debug for Watcher {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.debug_struct("Watcher").finish_non_exhaustive()
    }
}
