//! Lets concurrent gets and puts share messages and syncs.
//!
//! A batch gets one round. Whatever that does not settle goes back to its caller, so that a key
//! which is hard to read or write holds up no other. A lone call waits for nobody, unless a
//! crowd of puts has just been answered.

use std::collections::VecDeque;
use std::sync::Arc;

use bytes::Bytes;
use futures_channel::oneshot;
use parking_lot::Mutex;
use quorate_engine::{Error, ErrorKind, Result};

use super::Handle;
use super::context::{Context, Memory};
use super::fetch::Wanted;
use super::offer::{Offer, Sealed};
use super::put::{land, launch};
use crate::ids::KeyEpoch;
use crate::quorum::intent::Seen;
use crate::quorum::message::{PAGE_ROWS, Target, Want};
use crate::runtime::{Crowd, Linger, Operation, Writes};

/// How many batches of each kind may be under way. Calls that come meanwhile form the next.
const LANES: usize = 2;
const BATCH_BYTES: usize = 1 << 20;

#[derive(Default)]
pub struct Batches {
    gets: Queue<(), Option<Got>>,
    puts: Queue<(KeyEpoch, Option<Bytes>), Result<bool>>,
}

/// The row of a key, and its ciphertext if it has a value.
pub type Got = (Seen, Option<(KeyEpoch, Bytes)>);

struct Call<T, R> {
    key: Bytes,
    argument: T,
    size_bytes: usize,
    reply: oneshot::Sender<R>,
}

struct Queue<T, R>(Mutex<Waiting<T, R>>);

struct Waiting<T, R> {
    calls: VecDeque<Call<T, R>>,
    busy_lanes: usize,
    crowd: Crowd,
}

impl<T, R> Default for Queue<T, R> {
    fn default() -> Self {
        Self(Mutex::new(Waiting {
            calls: VecDeque::new(),
            busy_lanes: 0,
            crowd: Crowd::default(),
        }))
    }
}

impl<T, R> Queue<T, R> {
    /// Also returns whether the caller must start a lane.
    fn push(&self, key: Bytes, argument: T, value_bytes: usize) -> (oneshot::Receiver<R>, bool) {
        let (reply, receiver) = oneshot::channel();
        let size_bytes = key.len() + value_bytes;
        let Waiting {
            calls,
            busy_lanes,
            crowd,
        } = &mut *self.0.lock();
        calls.push_back(Call {
            key,
            argument,
            size_bytes,
            reply,
        });
        crowd.note_call();
        let must_start = *busy_lanes < LANES && !crowd.are_awaited();
        *busy_lanes += usize::from(must_start);
        (receiver, must_start)
    }

    fn expect_back(&self, answered: usize) -> Linger {
        let Waiting { calls, crowd, .. } = &mut *self.0.lock();
        crowd.expect_back(answered, calls.len())
    }

    /// The next batch. `None` ends the lane.
    fn take(&self) -> Option<Vec<Call<T, R>>> {
        let Waiting {
            calls, busy_lanes, ..
        } = &mut *self.0.lock();
        let mut size_bytes = 0;
        let fits = |call: &&Call<T, R>| {
            let had_room = size_bytes < BATCH_BYTES;
            size_bytes += call.size_bytes;
            had_room
        };
        let count = calls.iter().take(PAGE_ROWS).take_while(fits).count();
        *busy_lanes -= usize::from(count == 0);
        (count > 0).then(|| calls.drain(..count).collect())
    }
}

impl Handle {
    /// `None` if one round was not enough.
    pub(super) async fn get_in_batch(&self, key: Bytes) -> Option<Got> {
        let (got, must_start) = self.batches.gets.push(key, (), 0);
        if must_start {
            self.link.spawn(self.clone().run_gets());
        }
        got.await.ok().flatten()
    }

    /// False if the write did not apply, and never will.
    pub(super) async fn put_in_batch(
        &self,
        key: Bytes,
        key_epoch: KeyEpoch,
        sealed: Option<Bytes>,
    ) -> Result<bool> {
        let value_bytes = sealed.as_ref().map_or(0, Bytes::len);
        let (applied, must_start) = self
            .batches
            .puts
            .push(key, (key_epoch, sealed), value_bytes);
        if must_start {
            self.link.spawn(self.clone().run_puts());
        }
        let stopped = || Error::new(ErrorKind::Unavailable, "the client was shut down").in_doubt();
        applied.await.unwrap_or_else(|_| Err(stopped()))
    }

    async fn run_gets(self) {
        while let Some(calls) = self.batches.gets.take() {
            let mut keys: Vec<_> = calls.iter().map(|call| call.key.clone()).collect();
            keys.sort_unstable();
            keys.dedup();
            let Some(found) = self.glance_at(keys).await else {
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

    async fn glance_at(&self, keys: Vec<Bytes>) -> Option<Vec<(Bytes, Option<Got>)>> {
        let (operation, target) = (self.operation(), Target::Keys(keys));
        let context = Context::new(&operation, &self.memory).ok()?;
        let views = context.glance(&target, Want::Piece).await?;
        let findings = context.judge(&target, &views, |_| true).findings;
        let found = findings.into_iter().map(|finding| {
            let seen = finding
                .latest
                .row()
                .map(|row| row.seen())
                .unwrap_or_default();
            let got = match Wanted::of(&finding) {
                _ if !finding.is_certain() => None,
                Some(mut wanted) => {
                    context.assemble(&mut wanted);
                    wanted
                        .value
                        .map(|value| (seen, Some((wanted.content.key_epoch, value))))
                }
                None => Some((seen, None)),
            };
            (finding.key, got)
        });
        Some(found.collect())
    }

    async fn run_puts(self) {
        while let Some(calls) = self.batches.puts.take() {
            let operation = self.operation();
            let context = Context::new(&operation, &self.memory).ok();
            let key_epoch = context.as_ref().map(|context| context.entry.keys.epoch());
            let (calls, outdated): (Vec<_>, Vec<_>) = calls
                .into_iter()
                .partition(|call| Some(call.argument.0) == key_epoch);
            for call in outdated {
                call.reply.send(Ok(false)).ok();
            }
            let Some((context, key_epoch)) = context.zip(key_epoch).filter(|_| !calls.is_empty())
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
            let started = context.uptime();
            let offer = launch(&context, Sealed { key_epoch, values }).await;
            if offer.is_clear(&context) {
                let linger = self.batches.puts.expect_back(calls.len());
                answer_puts(&operation, &self.memory, offer, calls).await;
                linger.wait(&self.link, started).await;
            } else {
                let memory = Arc::clone(&self.memory);
                self.link
                    .spawn(async move { answer_puts(&operation, &memory, offer, calls).await });
            }
        }
    }
}

async fn answer_puts<T>(
    operation: &Operation,
    memory: &Arc<Memory>,
    mut offer: Offer,
    calls: Vec<Call<T, Result<bool>>>,
) {
    let outcome = land(operation, memory, &mut offer).await;
    for call in calls {
        let position = offer.intent.position(&call.key);
        let applied = outcome
            .as_ref()
            .map(|outcome| position.is_some_and(|position| outcome.applies(position)));
        call.reply.send(applied.map_err(Clone::clone)).ok();
    }
}
