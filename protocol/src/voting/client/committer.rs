//! Group commit: concurrent transactions share one submission, and so its signatures and its vote.

use std::sync::Arc;

use quorate_engine::{Error, Result};

use super::route::Router;
use super::submit;
use crate::codec::encode;
use crate::runtime::{Batcher, Operation, SizeLimit, Workers};
use crate::voting::submission::{MAX_TRANSACTION_BYTES, Read, Update, Verdict};

const SUBMISSION_LIMIT: SizeLimit = SizeLimit {
    max_items: usize::MAX,
    max_bytes: 1 << 20,
};
/// A round costs the same signatures and syncs however little it holds, so a transaction waits for
/// the batch in flight. Only one of at least `LARGE_BYTES` starts a second.
const MAX_IN_FLIGHT: usize = 2;
const LARGE_BYTES: usize = 64 << 10;

/// Clones share one queue.
#[derive(Clone)]
pub(super) struct Committer(Arc<Batcher<Update, Result<Verdict>>>);

impl Committer {
    pub(super) fn new() -> Self {
        Self(Arc::new(Batcher::new(SUBMISSION_LIMIT)))
    }

    /// Has one transaction decided, within what is left of `operation`.
    pub(super) async fn commit(
        &self,
        router: &Router,
        operation: &Operation,
        update: Update,
    ) -> Result<Verdict> {
        let link = router.link();
        // A transaction that is not allowed must fail by itself, and not with its whole batch.
        submit::names(link, &update)?;
        let size_bytes = checked_size(&update)?;
        let deadline = link.clock().uptime + operation.time_left();
        let start = |workers: Workers| {
            // An epidemic vote may take days, and must not hold up the next submission.
            let starts = workers.running == 0
                || (size_bytes >= LARGE_BYTES && workers.running < MAX_IN_FLIGHT)
                || !router.is_connected();
            starts.then(|| self.clone().work(router.clone()))
        };
        let answer = self.0.submit(link, (update, size_bytes), deadline, start);
        (answer.await).map_err(|why| why.error(link, "the vote did not end"))?
    }

    async fn work(self, router: Router) {
        let link = router.link();
        while let Some(batch) = self.0.next_batch(link) {
            let (updates, waiters): (Vec<_>, Vec<_>) = batch.calls.into_iter().unzip();
            let verdicts = submit::decide(&router.with_link(batch.link), updates).await;
            self.0.note_end(link, batch.period, verdicts.is_ok());
            let linger = (router.is_connected()).then(|| self.0.expect_back(waiters.len()));
            for (index, waiter) in waiters.into_iter().enumerate() {
                let verdict = verdicts.as_ref().map(|verdicts| verdicts[index]);
                waiter.answer(verdict.map_err(Error::clone));
            }
            if let Some(linger) = linger {
                linger.wait(link, batch.period.started).await;
            }
        }
    }
}

/// About how large `update` is when encoded. It fails if that is over the limit.
pub(super) fn checked_size(update: &Update) -> Result<usize> {
    const FRAMING_BYTES: usize = 12;
    let reads = update.reads.iter().map(|read| match read {
        Read::Key { key, .. } => key.len() + 32 + FRAMING_BYTES,
        Read::Range { .. } => encode(read).len(),
    });
    let writes = update.writes.iter();
    let writes = writes.map(|one| one.key.len() + one.stored.as_ref().map_or(0, |s| s.len()));
    let bytes = reads.sum::<usize>() + writes.sum::<usize>() + FRAMING_BYTES * update.writes.len();
    if bytes > MAX_TRANSACTION_BYTES {
        return Err(Error::too_large(
            "transaction",
            bytes,
            "96 MiB with its reads",
        ));
    }
    Ok(bytes)
}
