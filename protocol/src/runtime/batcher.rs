//! Lets concurrent calls share one batch, and so its messages, signatures and syncs.
//!
//! Calls wait in a queue, which worker tasks empty a batch at a time. Each protocol has its own
//! rule for when another worker starts. The rule for time is the same for all: a batch may run until
//! the latest deadline among its calls, each caller gives up at its own, and a call that never left
//! the queue is known not to have happened.

use std::collections::VecDeque;
use std::pin::pin;
use std::time::Duration;

use futures_channel::oneshot;
use futures_util::future::{Either, select};
use parking_lot::Mutex;

use super::linger::{Linger, ReturningCallers};
use super::{Link, SizeLimit};

/// Lets a batch's own error, which names the nodes, reach a caller before a bare timeout does.
const GRACE: Duration = Duration::from_millis(20);

/// A queue of calls that take an `In` and give an `Out`.
pub(crate) struct Batcher<In, Out> {
    limit: SizeLimit,
    queue: Mutex<Queue<In, Out>>,
}

struct Queue<In, Out> {
    calls: VecDeque<Queued<In, Out>>,
    submitted: u64,
    workers: usize,
    returning: ReturningCallers,
}

struct Queued<In, Out> {
    number: u64,
    item: In,
    size_bytes: usize,
    deadline: Duration,
    waiter: Waiter<Out>,
}

/// What a protocol's start rule goes by.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Workers {
    /// How many have a batch in flight, or linger after one.
    pub(crate) running: usize,
    /// Whether one lingers, and will soon take what is queued.
    pub(crate) is_lingering: bool,
}

/// Calls in the order in which they came. It is never empty.
pub(crate) struct Batch<In, Out> {
    pub(crate) calls: Vec<(In, Waiter<Out>)>,
    /// The latest of the calls' deadlines, as an uptime.
    pub(crate) deadline: Duration,
}

/// The caller behind one call. If this is dropped, the call is [`Unanswered`].
pub(crate) struct Waiter<Out>(oneshot::Sender<Out>);

/// A call's deadline passed, or its worker dropped it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Unanswered {
    /// Whether a batch had taken it, so that it may have happened.
    pub(crate) was_sent: bool,
}

impl<In, Out> Batcher<In, Out> {
    pub(crate) fn new(limit: SizeLimit) -> Self {
        let queue = Mutex::new(Queue {
            calls: VecDeque::new(),
            submitted: 0,
            workers: 0,
            returning: ReturningCallers::default(),
        });
        Self { limit, queue }
    }

    /// Queues a call, and waits for its answer until the uptime `deadline`.
    ///
    /// `start` is the protocol's start rule: it returns a worker if one more is to run, and must if
    /// none does. A worker calls [`next_batch`](Self::next_batch) until that returns `None`.
    pub(crate) async fn submit<W: Future<Output = ()> + Send + 'static>(
        &self,
        link: &Link,
        (item, size_bytes): (In, usize),
        deadline: Duration,
        start: impl FnOnce(Workers) -> Option<W>,
    ) -> Result<Out, Unanswered> {
        let (sender, answer) = oneshot::channel();
        let number = {
            let mut queue = self.queue.lock();
            queue.submitted += 1;
            let number = queue.submitted;
            queue.calls.push_back(Queued {
                number,
                item,
                size_bytes,
                deadline,
                waiter: Waiter(sender),
            });
            queue.returning.note_call();
            let worker = start(Workers {
                running: queue.workers,
                is_lingering: queue.returning.are_awaited(),
            });
            queue.workers += usize::from(worker.is_some());
            debug_assert!(queue.workers > 0, "a queued call has a worker");
            drop(queue);
            if let Some(worker) = worker {
                link.spawn(worker);
            }
            number
        };
        if let Either::Left((Ok(out), _)) =
            select(answer, pin!(link.sleep_until(deadline + GRACE))).await
        {
            return Ok(out);
        }
        let calls = &mut self.queue.lock().calls;
        let place = calls.binary_search_by_key(&number, |call| call.number);
        let was_sent = place.ok().and_then(|place| calls.remove(place)).is_none();
        Err(Unanswered { was_sent })
    }

    /// Takes the oldest calls that fit in a batch. `None` ends the worker.
    pub(crate) fn next_batch(&self) -> Option<Batch<In, Out>> {
        let mut queue = self.queue.lock();
        let (mut calls, mut total_bytes, mut deadline) = (Vec::new(), 0, Duration::ZERO);
        while let Some(call) = (queue.calls).pop_front_if(|next| {
            self.limit
                .admits(calls.len(), total_bytes + next.size_bytes)
        }) {
            if !call.waiter.0.is_canceled() {
                total_bytes += call.size_bytes;
                deadline = deadline.max(call.deadline);
                calls.push((call.item, call.waiter));
            }
        }
        if calls.is_empty() {
            debug_assert!(queue.workers > 0, "only a worker takes batches");
            queue.workers -= 1;
            return None;
        }
        Some(Batch { calls, deadline })
    }

    /// A worker calls this just before it answers so many callers, and waits on the result after.
    pub(crate) fn expect_back(&self, answered: usize) -> Linger {
        let queue = &mut *self.queue.lock();
        queue.returning.expect_back(answered, queue.calls.len())
    }
}

impl<In, Out> Batch<In, Out> {
    /// The timeout for the operation that carries the batch.
    pub(crate) fn time_left(&self, link: &Link) -> Duration {
        self.deadline.saturating_sub(link.clock().uptime)
    }
}

impl<Out> Waiter<Out> {
    /// Does nothing if the caller has given up.
    pub(crate) fn answer(self, out: Out) {
        self.0.send(out).ok();
    }
}
