//! Lets concurrent calls share one batch, and so its messages, signatures and syncs.
//!
//! Calls wait in a queue, which worker tasks empty a batch at a time. Each protocol has its own
//! rule for when another worker starts. The rule for time is the same for all: a batch may run until
//! the latest deadline among its calls, each caller gives up at its own, and a call that never left
//! the queue is known not to have happened.
//!
//! A queue that is backed up sheds its oldest calls once they have too little time left. Otherwise
//! every batch would start too late to finish, and an overloaded client would get nothing done.

use std::collections::{BTreeSet, VecDeque};
use std::pin::pin;
use std::time::Duration;

use futures_channel::oneshot;
use futures_util::future::{Either, select};
use parking_lot::Mutex;
use quorate_engine::{Error, ErrorKind};

use super::batch_times::BatchTimes;
use super::linger::{Linger, ReturningCallers};
use super::{Link, SizeLimit, chunks_by_size};

/// Lets a batch's own error, which names the nodes, reach a caller before a bare timeout does.
const GRACE: Duration = Duration::from_millis(20);

/// A queue of calls that take an `In` and give an `Out`.
pub(crate) struct Batcher<In, Out> {
    limit: SizeLimit,
    /// How many runs of calls, each within `limit`, make a batch.
    chunks: usize,
    /// If set, calls with equal keys travel as one, and count once against the limit.
    merge_key: Option<fn(&In) -> &[u8]>,
    queue: Mutex<Queue<In, Out>>,
}

struct Queue<In, Out> {
    calls: VecDeque<Queued<In, Out>>,
    submitted: u64,
    workers: usize,
    returning: ReturningCallers,
    times: BatchTimes,
}

struct Queued<In, Out> {
    number: u64,
    item: In,
    size_bytes: usize,
    deadline: Duration,
    timeout: Duration,
    /// Whether a worker was free for it when it came. Such a call is never shed.
    found_idle: bool,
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
    /// For the operations that carry the batch, which end at the latest of the calls' deadlines.
    pub(crate) link: Link,
    pub(crate) period: Period,
}

/// The uptimes between which a batch may run.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Period {
    pub(crate) started: Duration,
    deadline: Duration,
}

/// The caller behind one call. If this is dropped, the call is [`Unanswered::Sent`].
pub(crate) struct Waiter<Out>(oneshot::Sender<Result<Out, Unanswered>>);

/// Why a call has no answer.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Unanswered {
    /// A batch took it, so it may have happened. Its deadline passed, or its worker dropped it.
    Sent,
    /// Its deadline passed in the queue.
    Expired,
    /// It gave up its place in the queue to calls that have the time to finish.
    Shed,
}

impl<In, Out> Batcher<In, Out> {
    pub(crate) fn new(limit: SizeLimit) -> Self {
        Self::of_chunks(limit, 1)
    }

    /// For a protocol that sends a batch as so many messages at once, each within `limit`.
    pub(crate) fn of_chunks(limit: SizeLimit, chunks: usize) -> Self {
        let queue = Mutex::new(Queue {
            calls: VecDeque::new(),
            submitted: 0,
            workers: 0,
            returning: ReturningCallers::default(),
            times: BatchTimes::default(),
        });
        Self {
            limit,
            chunks,
            merge_key: None,
            queue,
        }
    }

    /// For a protocol that sends only the last of a batch's calls with one `key`.
    pub(crate) fn merging_by(self, key: fn(&In) -> &[u8]) -> Self {
        Self {
            merge_key: Some(key),
            ..self
        }
    }

    /// Queues a call, and waits for its answer until the uptime `deadline`. `link` is the caller's.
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
            let is_next = queue.calls.is_empty() && queue.returning.are_awaited();
            queue.returning.note_call();
            let worker = start(Workers {
                running: queue.workers,
                is_lingering: queue.returning.are_awaited(),
            });
            queue.calls.push_back(Queued {
                number,
                item,
                size_bytes,
                deadline,
                timeout: link.timeout(),
                found_idle: is_next || worker.is_some(),
                waiter: Waiter(sender),
            });
            queue.workers += usize::from(worker.is_some());
            debug_assert!(queue.workers > 0, "a queued call has a worker");
            drop(queue);
            if let Some(worker) = worker {
                link.spawn(worker);
            }
            number
        };
        let give_up = pin!(link.sleep_until(deadline + GRACE));
        let mut answer = match select(answer, give_up).await {
            Either::Left((outcome, _)) => return outcome.unwrap_or(Err(Unanswered::Sent)),
            Either::Right(((), answer)) => answer,
        };
        let calls = &mut self.queue.lock().calls;
        if let Ok(place) = calls.binary_search_by_key(&number, |call| call.number) {
            calls.remove(place);
            return Err(Unanswered::Expired);
        }
        // A worker on another thread may have failed the call as unsent since the timer fired.
        let outcome = answer.try_recv().ok().flatten();
        outcome.unwrap_or(Err(Unanswered::Sent))
    }

    /// Takes the oldest calls that have time left and fit in a batch. `None` ends the worker.
    pub(crate) fn next_batch(&self, link: &Link) -> Option<Batch<In, Out>> {
        let queue = &mut *self.queue.lock();
        let now = link.clock().uptime;
        queue.drop_ended(now);
        self.shed(queue, now);
        let count = self.how_many_fit(queue.calls.iter());
        let Some(last) = queue.calls.range(..count).max_by_key(|call| call.deadline) else {
            debug_assert!(queue.workers > 0, "only a worker takes batches");
            queue.workers -= 1;
            if queue.workers == 0 {
                queue.times = BatchTimes::default();
            }
            return None;
        };
        let (deadline, timeout) = (last.deadline, last.timeout);
        let calls = queue.calls.drain(..count);
        Some(Batch {
            calls: calls.map(|call| (call.item, call.waiter)).collect(),
            link: link.for_batch(deadline, timeout),
            period: Period {
                started: now,
                deadline,
            },
        })
    }

    /// Fails the oldest calls while they have less time left than a batch needs.
    ///
    /// That estimate may be wrong, so a call is shed only to make room: some other call must have
    /// enough time, and a full batch always stays.
    fn shed(&self, queue: &mut Queue<In, Out>, now: Duration) {
        let Queue { calls, times, .. } = queue;
        let is_late = |call: &Queued<In, Out>| call.deadline < now + times.needed(call.timeout);
        let may_go = |call: &&Queued<In, Out>| is_late(call) && !call.found_idle;
        let late = calls.iter().take_while(may_go).count();
        if late == 0 || calls.range(late..).all(is_late) {
            return;
        }
        let excess = calls.len() - self.how_many_fit(calls.iter().rev());
        for call in calls.drain(..late.min(excess)) {
            call.waiter.fail(Unanswered::Shed);
        }
    }

    /// How many of the first of `calls` make one batch.
    fn how_many_fit<'a>(
        &'a self,
        calls: impl ExactSizeIterator<Item = &'a Queued<In, Out>>,
    ) -> usize {
        let (all, mut keys) = (calls.len(), BTreeSet::new());
        let counted = (calls.enumerate()).filter(|(_, call)| {
            self.merge_key
                .is_none_or(|key| keys.insert(key(&call.item)))
        });
        let mut chunks = chunks_by_size(counted, self.limit, |(_, call)| call.size_bytes);
        let first_left_out = chunks
            .nth(self.chunks)
            .and_then(|chunk| chunk.first().copied());
        first_left_out.map_or(all, |(place, _)| place)
    }

    /// Call this as soon as a batch has ended, its retries too, so that the queue learns
    /// how long one takes.
    pub(crate) fn note_end(&self, link: &Link, period: Period, succeeded: bool) {
        let now = link.clock().uptime;
        let took = now.saturating_sub(period.started);
        let queue = &mut *self.queue.lock();
        if queue.workers == 0 {
            return; // An idle queue keeps no estimate.
        }
        if succeeded {
            queue.times.note_success(took);
        } else if now >= period.deadline {
            queue.times.note_timeout(took);
        }
    }

    /// A worker calls this just before it answers so many callers, and waits on the result after.
    pub(crate) fn expect_back(&self, answered: usize) -> Linger {
        let queue = &mut *self.queue.lock();
        queue.returning.expect_back(answered, queue.calls.len())
    }
}

impl<In, Out> Queue<In, Out> {
    /// Removes the calls whose callers have left, and fails those whose deadlines have passed.
    fn drop_ended(&mut self, now: Duration) {
        for _ in 0..self.calls.len() {
            match self.calls.pop_front() {
                Some(call) if call.deadline <= now => call.waiter.fail(Unanswered::Expired),
                Some(call) if !call.waiter.0.is_canceled() => self.calls.push_back(call),
                _ => {}
            }
        }
    }
}

impl<Out> Waiter<Out> {
    /// Does nothing if the caller has given up.
    pub(crate) fn answer(self, out: Out) {
        self.0.send(Ok(out)).ok();
    }

    fn fail(self, why: Unanswered) {
        self.0.send(Err(why)).ok();
    }
}

impl Unanswered {
    /// The error for the caller on `link`. `failure` says what did not happen in time.
    pub(crate) fn error(self, link: &Link, failure: &str) -> Error {
        let seconds = link.timeout().as_secs_f64();
        let failure = match self {
            Self::Sent | Self::Expired => failure,
            Self::Shed => "the call was not sent: this client has queued more than can finish",
        };
        let error = Error::new(
            ErrorKind::Unavailable,
            format!("{failure} within {seconds} s"),
        );
        if self == Self::Sent {
            error.in_doubt()
        } else {
            error
        }
    }
}
