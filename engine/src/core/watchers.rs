//! The queues between commits and watchers. A full queue drops changes; it never holds up a commit.

use std::collections::VecDeque;
use std::sync::{Arc, Weak};
use std::time::Instant;

use parking_lot::{Condvar, Mutex};

use crate::layers::ReadView;
use crate::rows::{Direction, Row, Span, Write};

const MAX_QUEUE_BYTES: usize = 16 << 20;

pub(crate) enum Change {
    Row(Row),
    /// Changes were dropped at this point.
    Lagged,
}

pub(crate) struct WatchQueue {
    span: Span,
    state: Mutex<State>,
    changed: Condvar,
}

#[derive(Default)]
struct State {
    rows: VecDeque<Row>,
    bytes: usize,
    /// Set on overflow. All changes are dropped until the watcher has been told, so that it misses
    /// one contiguous stretch.
    lagged: bool,
    closed: bool,
}

#[derive(Default)]
pub(super) struct Watchers(Vec<Weak<WatchQueue>>);

/// The changes of one commit, for each queue that it concerns.
pub(super) struct Notifications(Vec<(Arc<WatchQueue>, Vec<Change>)>);

impl WatchQueue {
    pub(crate) fn new(span: Span) -> Arc<Self> {
        Arc::new(Self {
            span,
            state: Mutex::default(),
            changed: Condvar::new(),
        })
    }

    /// The next change, or `None` at the deadline or once the database is closed.
    pub(crate) fn pop(&self, deadline: Option<Instant>) -> Option<Change> {
        let mut state = self.state.lock();
        let mut timed_out = false;
        loop {
            if let Some(row) = state.rows.pop_front() {
                state.bytes -= cost(&row);
                debug_assert!(
                    !state.rows.is_empty() || state.bytes == 0,
                    "an empty queue is charged for no bytes"
                );
                return Some(Change::Row(row));
            } else if std::mem::take(&mut state.lagged) {
                return Some(Change::Lagged);
            } else if state.closed || timed_out {
                return None;
            }
            match deadline {
                Some(deadline) => {
                    timed_out = self.changed.wait_until(&mut state, deadline).timed_out()
                }
                None => self.changed.wait(&mut state),
            }
        }
    }

    fn changes(&self, writes: &[Write], before: &impl Fn() -> ReadView) -> Vec<Change> {
        let mut changes = Vec::new();
        for write in writes {
            match write {
                Write::Key(key, cell) if self.span.contains(key) => {
                    changes.push(Change::Row((key.clone(), cell.clone())));
                }
                Write::Key(..) => {}
                Write::RemoveSpan(span) => {
                    let mut bytes = 0;
                    for row in before().scan(&span.intersection(&self.span), Direction::Forward) {
                        let Some((key, _)) = row.ok().filter(|_| bytes <= MAX_QUEUE_BYTES) else {
                            changes.push(Change::Lagged);
                            break;
                        };
                        let removal = (key[..].into(), None);
                        bytes += cost(&removal);
                        changes.push(Change::Row(removal));
                    }
                }
            }
        }
        changes
    }
}

impl Watchers {
    pub(super) fn add(&mut self, queue: &Arc<WatchQueue>) {
        self.0.retain(|queue| queue.strong_count() > 0);
        self.0.push(Arc::downgrade(queue));
    }

    /// Call this before the commit is applied, when the keys that it removes can still be listed.
    pub(super) fn notifications(
        &mut self,
        writes: &[Write],
        before: impl Fn() -> ReadView,
    ) -> Notifications {
        let mut notifications = Vec::new();
        self.0.retain(|queue| {
            let Some(queue) = queue.upgrade() else {
                return false;
            };
            let changes = queue.changes(writes, &before);
            if !changes.is_empty() {
                notifications.push((queue, changes));
            }
            true
        });
        Notifications(notifications)
    }

    pub(super) fn close(&mut self) {
        for queue in self.0.drain(..).filter_map(|queue| queue.upgrade()) {
            queue.state.lock().closed = true;
            queue.changed.notify_all();
        }
    }
}

impl Notifications {
    pub(super) fn deliver(self) {
        for (queue, changes) in self.0 {
            let mut state = queue.state.lock();
            for change in changes {
                match change {
                    Change::Row(row) if !state.lagged && state.bytes < MAX_QUEUE_BYTES => {
                        state.bytes += cost(&row);
                        state.rows.push_back(row);
                    }
                    _ => state.lagged = true,
                }
            }
            queue.changed.notify_all();
        }
    }
}

fn cost((key, cell): &Row) -> usize {
    size_of::<Row>() + key.len() + cell.as_ref().map_or(0, |cell| cell.0.len())
}
