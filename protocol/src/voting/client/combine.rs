//! Lets concurrent commits share one submission: one signature each way, and one entry to vote on.

use std::collections::VecDeque;
use std::pin::pin;
use std::time::Duration;

use futures_channel::oneshot;
use futures_util::future::{Either, select};
use quorate_engine::{Error, ErrorKind, Result};

use super::Handle;
use crate::runtime::{Crowd, Linger, Operation};
use crate::voting::submission::{MAX_TRANSACTION_BYTES, Read, Update, Verdict};

/// Commits that come while one is being voted on wait, and combine: a round costs the same
/// signatures and syncs however little it holds. Only a large one does not wait for company.
const MAX_IN_FLIGHT: usize = 2;
const LARGE_BYTES: usize = 64 << 10;
const SUBMISSION_BYTES: usize = 1 << 20;
/// Lets the submission's own error, which names the nodes, come before a bare timeout.
const GRACE: Duration = Duration::from_millis(20);

struct Waiter {
    number: u64,
    update: Update,
    bytes: usize,
    deadline: Duration,
    verdict: oneshot::Sender<Result<Verdict>>,
}

#[derive(Default)]
pub(super) struct Queue {
    waiters: VecDeque<Waiter>,
    last_number: u64,
    in_flight: usize,
    crowd: Crowd,
}

impl Handle {
    /// Has one transaction decided, within what is left of `operation`.
    pub(super) async fn commit(&self, operation: &Operation, update: Update) -> Result<Verdict> {
        self.names(&update)?;
        let bytes = size_of(&update)?;
        let time_left = operation.time_left();
        let (sender, receiver) = oneshot::channel();
        let (number, needs_a_task) = {
            let mut queue = self.shared.queue.lock();
            queue.last_number += 1;
            let number = queue.last_number;
            queue.waiters.push_back(Waiter {
                number,
                update,
                bytes,
                deadline: self.link.clock().uptime + time_left,
                verdict: sender,
            });
            queue.crowd.note_call();
            // An epidemic vote may take days, and must not hold up the next submission.
            let needs_a_task = queue.in_flight == 0
                || (bytes >= LARGE_BYTES && queue.in_flight < MAX_IN_FLIGHT)
                || !self.is_connected();
            queue.in_flight += usize::from(needs_a_task);
            (number, needs_a_task)
        };
        if needs_a_task {
            self.link.spawn(self.clone().submit_waiters());
        }
        match select(receiver, pin!(self.link.sleep(time_left + GRACE))).await {
            Either::Left((Ok(verdict), _)) => verdict,
            _ => {
                let waiters = &mut self.shared.queue.lock().waiters;
                let place = waiters.iter().position(|waiter| waiter.number == number);
                let was_sent = place.and_then(|place| waiters.remove(place)).is_none();
                let seconds = self.link.timeout().as_secs_f64();
                let message = format!("the vote did not end within {seconds} s");
                let error = Error::new(ErrorKind::Unavailable, message);
                Err(if was_sent { error.in_doubt() } else { error })
            }
        }
    }

    async fn submit_waiters(self) {
        while let Some(waiters) = self.next_waiters() {
            let deadline = waiters.iter().map(|waiter| waiter.deadline).max();
            let now = self.link.clock().uptime;
            let handle = self.with_timeout(deadline.unwrap_or_default().saturating_sub(now));
            let parts = waiters.into_iter().map(|one| (one.update, one.verdict));
            let (updates, senders): (Vec<_>, Vec<_>) = parts.unzip();
            let verdicts = handle.decide(updates).await;
            let linger = self.expect_back(senders.len());
            for (index, sender) in senders.into_iter().enumerate() {
                let verdict = verdicts.as_ref().map(|verdicts| verdicts[index]);
                // Its caller may have given up.
                sender.send(verdict.map_err(Error::clone)).ok();
            }
            if let Some(linger) = linger {
                linger.wait(&self.link, now).await;
            }
        }
    }

    fn expect_back(&self, answered: usize) -> Option<Linger> {
        let Queue { waiters, crowd, .. } = &mut *self.shared.queue.lock();
        self.is_connected()
            .then(|| crowd.expect_back(answered, waiters.len()))
    }

    fn next_waiters(&self) -> Option<Vec<Waiter>> {
        let mut queue = self.shared.queue.lock();
        let (mut waiters, mut bytes) = (Vec::new(), 0);
        while let Some(waiter) = (queue.waiters)
            .pop_front_if(|next| waiters.is_empty() || bytes + next.bytes <= SUBMISSION_BYTES)
        {
            bytes += waiter.bytes;
            waiters.push(waiter);
        }
        queue.in_flight -= usize::from(waiters.is_empty());
        (!waiters.is_empty()).then_some(waiters)
    }
}

/// About how large `update` is when encoded, unless that is too large.
pub(super) fn size_of(update: &Update) -> Result<usize> {
    const FRAMING: usize = 12;
    let reads = update.reads.iter().map(|read| match read {
        Read::Key { key, .. } => key.len() + 32 + FRAMING,
        Read::Range { .. } => crate::codec::encode(read).len(),
    });
    let writes = update.writes.iter();
    let writes = writes.map(|one| one.key.len() + one.stored.as_ref().map_or(0, |s| s.len()));
    let bytes = reads.sum::<usize>() + writes.sum::<usize>() + FRAMING * update.writes.len();
    if bytes > MAX_TRANSACTION_BYTES {
        return Err(Error::too_large(
            "transaction",
            bytes,
            "96 MiB with its reads",
        ));
    }
    Ok(bytes)
}
