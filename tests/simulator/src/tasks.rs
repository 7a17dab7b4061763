//! An executor whose order of polling depends on nothing but the order of waking.

use std::cell::RefCell;
use std::collections::{BTreeMap, VecDeque};
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::task::{Context, Wake, Waker};

use futures_util::future::LocalBoxFuture;
use parking_lot::Mutex;

use crate::timeline::ProcessId;

type Ready = Arc<Mutex<VecDeque<u64>>>;

#[derive(Default)]
pub(crate) struct Tasks {
    started: u64,
    running: BTreeMap<u64, RunningTask>,
    ready: Ready,
}

struct RunningTask {
    owner: ProcessId,
    future: LocalBoxFuture<'static, ()>,
    waker: Waker,
}

struct Enqueue(u64, Ready);

impl Wake for Enqueue {
    fn wake(self: Arc<Self>) {
        self.1.lock().push_back(self.0);
    }
}

impl Tasks {
    pub(crate) fn start(&mut self, owner: ProcessId, future: LocalBoxFuture<'static, ()>) {
        self.started += 1;
        let waker = Waker::from(Arc::new(Enqueue(self.started, Arc::clone(&self.ready))));
        waker.wake_by_ref();
        let task = RunningTask {
            owner,
            future,
            waker,
        };
        self.running.insert(self.started, task);
    }

    /// Polls the task that was woken first. Returns false if none is awake.
    pub(crate) fn poll_one(&mut self) -> bool {
        let Some(id) = self.ready.lock().pop_front() else {
            return false;
        };
        if let Some(task) = self.running.get_mut(&id) {
            let mut context = Context::from_waker(&task.waker);
            if task.future.as_mut().poll(&mut context).is_ready() {
                self.running.remove(&id);
            }
        }
        true
    }

    pub(crate) fn kill(&mut self, owner: ProcessId) {
        self.running.retain(|_, task| task.owner != owner);
    }
}

/// The waker of a future that a test polls itself.
pub(crate) struct Woken(AtomicBool);

impl Woken {
    pub(crate) fn new() -> Arc<Self> {
        Arc::new(Self(AtomicBool::new(true)))
    }

    pub(crate) fn take(&self) -> bool {
        self.0.swap(false, Ordering::Relaxed)
    }
}

impl Wake for Woken {
    fn wake(self: Arc<Self>) {
        self.0.store(true, Ordering::Relaxed);
    }
}

/// A spawned future's result. Dropping it leaves the task running.
pub struct Task<T>(pub(crate) Rc<RefCell<Option<T>>>);

impl<T> Task<T> {
    /// Whether it has finished, or died with its client.
    pub fn has_ended(&self) -> bool {
        Rc::strong_count(&self.0) == 1
    }

    /// Its result, if it has finished.
    pub fn take(&self) -> Option<T> {
        self.0.take()
    }
}
