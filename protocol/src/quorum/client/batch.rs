//! Lets concurrent gets and puts share messages and syncs.
//!
//! A batch gets one fanout. Whatever that does not settle goes back to its caller, so that a key
//! which is hard to read or write holds up no other. A lone call waits for nobody, unless many puts
//! have just been answered and their worker lingers.

use std::sync::Arc;

use bytes::Bytes;
use quorate_engine::Result;

use super::attempt::Attempt;
use super::fetch::{Wanted, assemble};
use super::prepare::{PendingWrite, SealedWrites};
use super::put::{prepare_put, resolve_put};
use super::reconcile::reconcile;
use super::state::CallerState;
use super::views::hedged_read;
use crate::ids::{KeyEpoch, KeyspaceId};
use crate::quorum::intent::Seen;
use crate::quorum::message::{PAGE_ROWS, Target, Want};
use crate::runtime::{Batcher, Link, Operation, SizeLimit, Unanswered, Waiter, Workers, Writes};

/// How many batches of each kind may be in flight. Calls that come meanwhile form the next.
const MAX_IN_FLIGHT: usize = 2;
const BATCH: SizeLimit = SizeLimit {
    max_items: PAGE_ROWS,
    max_bytes: 1 << 20,
};

/// The queues of one [`Handle`](super::Handle) and its clones.
pub(super) struct Batches {
    link: Link,
    keyspace: KeyspaceId,
    state: Arc<CallerState>,
    gets: Batcher<Bytes, Option<Got>>,
    puts: Batcher<Put, Result<bool>>,
}

/// The row of a key, and its ciphertext if it has a value.
pub(super) type Got = (Seen, Option<(KeyEpoch, Bytes)>);

/// One caller's write, encrypted already.
pub(super) struct Put {
    pub(super) key: Bytes,
    pub(super) key_epoch: KeyEpoch,
    /// `None` deletes.
    pub(super) sealed: Option<Bytes>,
}

impl Batches {
    pub(super) fn new(link: &Link, keyspace: KeyspaceId, state: &Arc<CallerState>) -> Arc<Self> {
        Arc::new(Self {
            link: link.clone(),
            keyspace,
            state: Arc::clone(state),
            gets: Batcher::new(BATCH),
            puts: Batcher::new(BATCH),
        })
    }

    /// `None` if one fanout was not enough.
    pub(super) async fn get(
        self: &Arc<Self>,
        operation: &Operation,
        key: Bytes,
    ) -> Result<Option<Got>> {
        let start = |workers| has_room(workers).then(|| Arc::clone(self).run_gets());
        let (size_bytes, deadline) = (key.len(), operation.deadline());
        let got = self
            .gets
            .submit(&self.link, (key, size_bytes), deadline, start);
        match got.await {
            Ok(got) => Ok(got),
            Err(Unanswered::Sent) => Ok(None),
            Err(unsent) => Err(unsent.error(&self.link, "too few nodes answered the read")),
        }
    }

    /// False if the write did not apply, and never will.
    pub(super) async fn put(self: &Arc<Self>, operation: &Operation, put: Put) -> Result<bool> {
        let start = |workers| has_room(workers).then(|| Arc::clone(self).run_puts());
        let size_bytes = put.key.len() + put.sealed.as_ref().map_or(0, Bytes::len);
        let applied =
            (self.puts).submit(&self.link, (put, size_bytes), operation.deadline(), start);
        (applied.await).map_err(|why| why.error(&self.link, "too few nodes took the write"))?
    }

    async fn run_gets(self: Arc<Self>) {
        while let Some(batch) = self.gets.next_batch(&self.link) {
            let mut keys: Vec<_> = batch.calls.iter().map(|(key, _)| key.clone()).collect();
            keys.sort_unstable();
            keys.dedup();
            let operation = batch.link.operation(self.keyspace);
            let found = self.read_once(&operation, keys).await;
            self.gets
                .note_end(&self.link, batch.period, found.is_some());
            let Some(found) = found else {
                continue;
            };
            for (key, waiter) in batch.calls {
                waiter.answer(match found.binary_search_by(|(other, _)| other.cmp(&key)) {
                    Ok(index) => found[index].1.clone(),
                    Err(_) => Some(Got::default()),
                });
            }
        }
    }

    async fn read_once(
        &self,
        operation: &Operation,
        keys: Vec<Bytes>,
    ) -> Option<Vec<(Bytes, Option<Got>)>> {
        let target = Target::Keys(keys);
        let attempt = Attempt::new(operation, &self.state).ok()?;
        let views = hedged_read(&attempt, &target, Want::Piece).await?;
        let keys = reconcile(&attempt, &target, &views, |_| true).keys;
        let found = keys.into_iter().map(|result| {
            let seen = result
                .latest
                .row()
                .map(|row| row.seen())
                .unwrap_or_default();
            let got = match Wanted::of(&result) {
                _ if !result.is_certain() => None,
                Some(mut wanted) => {
                    assemble(&attempt, &mut wanted);
                    wanted
                        .value
                        .map(|value| (seen, Some((wanted.content.key_epoch, value))))
                }
                None => Some((seen, None)),
            };
            (result.key, got)
        });
        Some(found.collect())
    }

    async fn run_puts(self: Arc<Self>) {
        while let Some(batch) = self.puts.next_batch(&self.link) {
            let operation = batch.link.operation(self.keyspace);
            let attempt = Attempt::new(&operation, &self.state).ok();
            let key_epoch = attempt.as_ref().map(|attempt| attempt.entry.keys.epoch());
            let (calls, outdated): (Vec<_>, Vec<_>) =
                (batch.calls.into_iter()).partition(|(put, _)| Some(put.key_epoch) == key_epoch);
            for (_, waiter) in outdated {
                waiter.answer(Ok(false));
            }
            let Some((attempt, key_epoch)) = attempt.zip(key_epoch).filter(|_| !calls.is_empty())
            else {
                continue;
            };
            // Of two puts to one key, the first takes effect just before the second.
            let mut values = Writes::new();
            values.extend((calls.iter()).map(|(put, _)| (put.key.clone(), put.sealed.clone())));
            let write = prepare_put(&attempt, SealedWrites { key_epoch, values }).await;
            if write.is_clear(&attempt) {
                self.puts.note_end(&self.link, batch.period, true);
                let linger = self.puts.expect_back(calls.len());
                answer_puts(&operation, &self.state, write, calls).await;
                linger.wait(&self.link, batch.period.started).await;
            } else {
                let (this, period) = (Arc::clone(&self), batch.period);
                self.link.spawn(async move {
                    let succeeded = answer_puts(&operation, &this.state, write, calls).await;
                    this.puts.note_end(&this.link, period, succeeded);
                });
            }
        }
    }
}

/// The start rule. A worker that lingers is about to take what is queued.
fn has_room(workers: Workers) -> bool {
    workers.running < MAX_IN_FLIGHT && !workers.is_lingering
}

/// Returns whether the write's outcome is known.
async fn answer_puts(
    operation: &Operation,
    state: &Arc<CallerState>,
    mut write: PendingWrite,
    calls: Vec<(Put, Waiter<Result<bool>>)>,
) -> bool {
    let outcome = resolve_put(operation, state, &mut write).await;
    for (put, waiter) in calls {
        let position = write.intent().position(&put.key);
        let applied = (outcome.as_ref())
            .map(|outcome| position.is_some_and(|position| outcome.applies(position)));
        waiter.answer(applied.map_err(Clone::clone));
    }
    outcome.is_ok()
}
