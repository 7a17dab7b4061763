//! The queues between commits and watchers. A full queue drops changes; it never holds up a commit.

use std::collections::VecDeque;
use std::sync::{Arc, Weak};
use std::time::Instant;

use parking_lot::{Condvar, Mutex};

use crate::layers::Moment;
use crate::rows::{Direction, Row, Span, Write};

const QUEUE_BYTES: usize = 16 << 20;

pub enum Change {
    Row(Row),
    /// Changes were dropped at this point.
    Lagged,
}

pub struct Queue {
    span: Span,
    state: Mutex<State>,
    changed: Condvar,
}

#[derive(Default)]
struct State {
    rows: VecDeque<Row>,
    bytes: usize,
    /// While set, all changes are dropped, so that the gap lies at one place.
    lagged: bool,
    closed: bool,
}

#[derive(Default)]
pub(super) struct Watchers(Vec<Weak<Queue>>);

/// What one commit means to each queue.
pub(super) struct Notices(Vec<(Arc<Queue>, Vec<Change>)>);

impl Queue {
    pub fn new(span: Span) -> Arc<Self> {
        Arc::new(Self {
            span,
            state: Mutex::default(),
            changed: Condvar::new(),
        })
    }

    /// The next change, or `None` at the deadline or once the database is closed.
    pub fn pop(&self, deadline: Option<Instant>) -> Option<Change> {
        let mut state = self.state.lock();
        let mut timed_out = false;
        loop {
            if let Some(row) = state.rows.pop_front() {
                state.bytes -= cost(&row);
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

    fn changes(&self, writes: &[Write], before: &impl Fn() -> Moment) -> Vec<Change> {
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
                        let Some((key, _)) = row.ok().filter(|_| bytes <= QUEUE_BYTES) else {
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
    pub fn add(&mut self, queue: &Arc<Queue>) {
        self.0.retain(|queue| queue.strong_count() > 0);
        self.0.push(Arc::downgrade(queue));
    }

    /// Call this before the commit is applied, when the keys that it removes can still be listed.
    pub fn notices(&mut self, writes: &[Write], before: impl Fn() -> Moment) -> Notices {
        let mut notices = Vec::new();
        self.0.retain(|queue| {
            let Some(queue) = queue.upgrade() else {
                return false;
            };
            let changes = queue.changes(writes, &before);
            if !changes.is_empty() {
                notices.push((queue, changes));
            }
            true
        });
        Notices(notices)
    }

    pub fn close(&mut self) {
        for queue in self.0.drain(..).filter_map(|queue| queue.upgrade()) {
            queue.state.lock().closed = true;
            queue.changed.notify_all();
        }
    }
}

impl Notices {
    pub fn deliver(self) {
        for (queue, changes) in self.0 {
            let mut state = queue.state.lock();
            for change in changes {
                match change {
                    Change::Row(row) if !state.lagged && state.bytes < QUEUE_BYTES => {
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
