//! Lets concurrent gets and puts share messages and syncs.
//!
//! A batch gets one fanout. Whatever that does not settle goes back to its caller, so that a key
//! which is hard to read or write holds up no other. A lone call waits for nobody, unless many puts
//! have just been answered and their worker lingers.

use std::collections::VecDeque;
use std::sync::Arc;

use bytes::Bytes;
use futures_channel::oneshot;
use parking_lot::Mutex;
use quorate_engine::{Error, ErrorKind, Result};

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
use crate::runtime::{Crowd, Linger, Link, Operation, Writes};

/// How many batches of each kind may be in flight. Calls that come meanwhile form the next.
const MAX_IN_FLIGHT: usize = 2;
const BATCH_BYTES: usize = 1 << 20;

/// The queues of one [`Handle`](super::Handle) and its clones.
pub(super) struct Batches {
    link: Link,
    keyspace: KeyspaceId,
    state: Arc<CallerState>,
    gets: Queue<(), Option<Got>>,
    puts: Queue<(KeyEpoch, Option<Bytes>), Result<bool>>,
}

/// The row of a key, and its ciphertext if it has a value.
pub(super) type Got = (Seen, Option<(KeyEpoch, Bytes)>);

struct Call<T, R> {
    key: Bytes,
    argument: T,
    size_bytes: usize,
    reply: oneshot::Sender<R>,
}

struct Queue<T, R>(Mutex<Waiting<T, R>>);

struct Waiting<T, R> {
    calls: VecDeque<Call<T, R>>,
    workers: usize,
    returning: Crowd,
}

impl<T, R> Default for Queue<T, R> {
    fn default() -> Self {
        Self(Mutex::new(Waiting {
            calls: VecDeque::new(),
            workers: 0,
            returning: Crowd::default(),
        }))
    }
}

impl<T, R> Queue<T, R> {
    /// Also returns whether the caller must start a worker.
    fn push(&self, key: Bytes, argument: T, value_bytes: usize) -> (oneshot::Receiver<R>, bool) {
        let (reply, receiver) = oneshot::channel();
        let size_bytes = key.len() + value_bytes;
        let Waiting {
            calls,
            workers,
            returning,
        } = &mut *self.0.lock();
        calls.push_back(Call {
            key,
            argument,
            size_bytes,
            reply,
        });
        returning.note_call();
        let must_start = *workers < MAX_IN_FLIGHT && !returning.are_awaited();
        *workers += usize::from(must_start);
        (receiver, must_start)
    }

    fn expect_back(&self, answered: usize) -> Linger {
        let Waiting {
            calls, returning, ..
        } = &mut *self.0.lock();
        returning.expect_back(answered, calls.len())
    }

    /// The next batch. `None` ends the worker.
    fn take(&self) -> Option<Vec<Call<T, R>>> {
        let Waiting { calls, workers, .. } = &mut *self.0.lock();
        let mut size_bytes = 0;
        let fits = |call: &&Call<T, R>| {
            let had_room = size_bytes < BATCH_BYTES;
            size_bytes += call.size_bytes;
            had_room
        };
        let count = calls.iter().take(PAGE_ROWS).take_while(fits).count();
        *workers -= usize::from(count == 0);
        (count > 0).then(|| calls.drain(..count).collect())
    }
}

impl Batches {
    pub(super) fn new(link: &Link, keyspace: KeyspaceId, state: &Arc<CallerState>) -> Arc<Self> {
        Arc::new(Self {
            link: link.clone(),
            keyspace,
            state: Arc::clone(state),
            gets: Queue::default(),
            puts: Queue::default(),
        })
    }

    /// `None` if one fanout was not enough.
    pub(super) async fn get(self: &Arc<Self>, key: Bytes) -> Option<Got> {
        let (got, must_start) = self.gets.push(key, (), 0);
        if must_start {
            self.link.spawn(Arc::clone(self).run_gets());
        }
        got.await.ok().flatten()
    }

    /// False if the write did not apply, and never will.
    pub(super) async fn put(
        self: &Arc<Self>,
        key: Bytes,
        key_epoch: KeyEpoch,
        sealed: Option<Bytes>,
    ) -> Result<bool> {
        let value_bytes = sealed.as_ref().map_or(0, Bytes::len);
        let (applied, must_start) = self.puts.push(key, (key_epoch, sealed), value_bytes);
        if must_start {
            self.link.spawn(Arc::clone(self).run_puts());
        }
        let stopped = || Error::new(ErrorKind::Unavailable, "the client was shut down").in_doubt();
        applied.await.unwrap_or_else(|_| Err(stopped()))
    }

    async fn run_gets(self: Arc<Self>) {
        while let Some(calls) = self.gets.take() {
            let mut keys: Vec<_> = calls.iter().map(|call| call.key.clone()).collect();
            keys.sort_unstable();
            keys.dedup();
            let Some(found) = self.read_once(keys).await else {
                continue;
            };
            for call in calls {
                let got = match found.binary_search_by(|(key, _)| key.cmp(&call.key)) {
                    Ok(index) => found[index].1.clone(),
                    Err(_) => Some(Got::default()),
                };
                call.reply.send(got).ok();
            }
        }
    }

    async fn read_once(&self, keys: Vec<Bytes>) -> Option<Vec<(Bytes, Option<Got>)>> {
        let (operation, target) = (self.link.operation(self.keyspace), Target::Keys(keys));
        let attempt = Attempt::new(&operation, &self.state).ok()?;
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
        while let Some(calls) = self.puts.take() {
            let operation = self.link.operation(self.keyspace);
            let attempt = Attempt::new(&operation, &self.state).ok();
            let key_epoch = attempt.as_ref().map(|attempt| attempt.entry.keys.epoch());
            let (calls, outdated): (Vec<_>, Vec<_>) = calls
                .into_iter()
                .partition(|call| Some(call.argument.0) == key_epoch);
            for call in outdated {
                call.reply.send(Ok(false)).ok();
            }
            let Some((attempt, key_epoch)) = attempt.zip(key_epoch).filter(|_| !calls.is_empty())
            else {
                continue;
            };
            // Of two puts to one key, the first takes effect just before the second.
            let mut values = Writes::new();
            values.extend(
                calls
                    .iter()
                    .map(|call| (call.key.clone(), call.argument.1.clone())),
            );
            let started = attempt.uptime();
            let write = prepare_put(&attempt, SealedWrites { key_epoch, values }).await;
            if write.is_clear(&attempt) {
                let linger = self.puts.expect_back(calls.len());
                answer_puts(&operation, &self.state, write, calls).await;
                linger.wait(&self.link, started).await;
            } else {
                let state = Arc::clone(&self.state);
                self.link
                    .spawn(async move { answer_puts(&operation, &state, write, calls).await });
            }
        }
    }
}

async fn answer_puts<T>(
    operation: &Operation,
    state: &Arc<CallerState>,
    mut write: PendingWrite,
    calls: Vec<Call<T, Result<bool>>>,
) {
    let outcome = resolve_put(operation, state, &mut write).await;
    for call in calls {
        let position = write.intent().position(&call.key);
        let applied = outcome
            .as_ref()
            .map(|outcome| position.is_some_and(|position| outcome.applies(position)));
        call.reply.send(applied.map_err(Clone::clone)).ok();
    }
}
