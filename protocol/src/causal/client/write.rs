//! Signs writes and stores them on `b + 1` nodes.
//!
//! Writes that arrive while others are on their way go out together, under one signature. A write
//! keeps its first stamp through every retry, so it never takes effect twice.

use std::collections::BTreeSet;
use std::pin::pin;
use std::time::Duration;

use bytes::Bytes;
use futures_channel::oneshot;
use futures_util::future::{Either, join_all, select};
use quorate_engine::{Error, ErrorKind, Result};
use rand::RngExt;

use super::Handle;
use super::canvass::Canvass;
use super::fold::{FOLD_AT, IDLE_FOLD_AT, WAIT_AT};
use crate::catalog::KeyspaceEntry;
use crate::causal::batch::{MAX_CAUSES_BYTES, MAX_WRITES};
use crate::causal::quorums::Quorums;
use crate::causal::{Body, Context, Draft, Verified, Write, tracks_causes};
use crate::identity::Right;
use crate::ids::{NodeId, Time};
use crate::runtime::{Crowd, Operation, Writes};
use crate::secrecy::Cipher;

/// A batch takes no write that would make it larger than this.
const BATCH_BYTES: usize = 1 << 20;
const BATCHES_AT_ONCE: usize = 4;
/// How long past its timeout a caller waits for the error that names the nodes.
const GRACE: Duration = Duration::from_millis(20);

#[derive(Default)]
pub struct Queue {
    waiting: Vec<Waiting>,
    is_served: bool,
    crowd: Crowd,
}

struct Waiting {
    key: Bytes,
    value: Option<Bytes>,
    since: Duration,
    timeout: Duration,
    done: oneshot::Sender<Result<()>>,
}

impl Handle {
    pub async fn put(&self, key: Bytes, value: Option<Bytes>) -> Result<()> {
        let (done, outcome) = oneshot::channel();
        let (since, timeout) = (self.link.clock().uptime, self.link.timeout());
        let is_served = {
            let mut queue = self.session.queue.lock();
            queue.waiting.push(Waiting {
                key,
                value,
                since,
                timeout,
                done,
            });
            queue.crowd.note_call();
            std::mem::replace(&mut queue.is_served, true)
        };
        if !is_served {
            self.link.spawn(self.clone().serve_queue());
        }
        match select(outcome, pin!(self.link.sleep(timeout + GRACE))).await {
            Either::Left((Ok(outcome), _)) => outcome,
            _ => {
                let seconds = timeout.as_secs_f64();
                let message = format!("too few nodes took the write within {seconds} s");
                Err(Error::new(ErrorKind::Unavailable, message).in_doubt())
            }
        }
    }

    /// Not atomic: after an error, any of the writes may have happened.
    pub async fn load(&self, writes: Writes) -> Result<()> {
        let writes = writes.into_iter().map(|(key, value)| Write {
            key,
            value,
            reseals: None,
        });
        self.write_all(writes.collect()).await
    }

    /// Writes values that are not yet sealed, to keys that differ.
    pub(super) async fn write_all(&self, writes: Vec<Write>) -> Result<()> {
        let mut batches = into_batches(writes).into_iter().peekable();
        let mut some_written = false;
        while batches.peek().is_some() {
            let group = batches.by_ref().take(BATCHES_AT_ONCE);
            let outcomes = join_all(group.map(|writes| self.write_batch(writes))).await;
            let happened = |it: &Result<()>| it.as_ref().err().is_none_or(Error::may_have_happened);
            some_written |= outcomes.iter().any(happened);
            if let Some(error) = outcomes.into_iter().find_map(Result::err) {
                return Err(if some_written {
                    error.in_doubt()
                } else {
                    error
                });
            }
        }
        Ok(())
    }

    async fn serve_queue(self) {
        loop {
            let mut group = {
                let mut queue = self.session.queue.lock();
                if queue.waiting.is_empty() {
                    queue.is_served = false;
                    return;
                }
                std::mem::take(&mut queue.waiting)
            };
            group.retain(|waiting| !waiting.done.is_canceled());
            let uptime = self.link.clock().uptime;
            let left = |it: &Waiting| it.timeout.saturating_sub(uptime.saturating_sub(it.since));
            // In whole milliseconds, since errors name the timeout.
            let milliseconds = group.iter().map(left).max().unwrap_or_default().as_micros();
            let timeout = Duration::from_millis(milliseconds.div_ceil(1000) as u64);
            let writes = group.iter().map(|it| (it.key.clone(), it.value.clone()));
            let outcome = self.with_timeout(timeout).load(writes.collect()).await;
            let linger = {
                let Queue { waiting, crowd, .. } = &mut *self.session.queue.lock();
                crowd.expect_back(group.len(), waiting.len())
            };
            for waiting in group {
                waiting.done.send(outcome.clone()).ok();
            }
            linger.wait(&self.link, uptime).await;
        }
    }

    async fn write_batch(&self, mut writes: Vec<Write>) -> Result<()> {
        let operation = self.begin(Right::Write).await?;
        self.check_time(&operation).await;
        let (causes, mut after) = self.causes(&operation).await?;
        let mut signed: Option<Verified> = None;
        let (mut stored, mut stored_in) = (BTreeSet::new(), None);
        loop {
            let entry = operation.entry()?;
            let cipher = self.session.keyring.sealer(&operation, &entry).await?;
            let batch = match signed.take() {
                Some(batch) if batch.header().key_epoch == cipher.epoch() => batch,
                earlier => {
                    if let Some(earlier) = earlier {
                        after = earlier.header().time;
                        for (index, _, stamp) in earlier.versions() {
                            writes[index].reseals = Some(stamp.original());
                        }
                    }
                    stored.clear();
                    self.sign(&entry, &cipher, &writes, causes.clone(), after)
                }
            };
            if stored_in.replace(entry.changed) != Some(entry.changed) {
                stored.clear();
            }
            if self
                .store(&operation, &entry, &batch, false, &mut stored)
                .await
            {
                self.note_written(&entry, &batch);
                return Ok(());
            }
            signed = Some(batch);
            self.session.state.lock().time.doubt();
            operation.retry().await?;
        }
    }

    /// What the next write depends on, and the time that it must come after.
    async fn causes(&self, operation: &Operation) -> Result<(Context, Time)> {
        if !tracks_causes(&*operation.entry()?) {
            return Ok((Context::default(), self.session.state.lock().context.time));
        }
        let causes = self.context_to_send(operation, WAIT_AT, MAX_CAUSES_BYTES);
        let causes = causes.await?;
        let time = causes.time;
        Ok((causes, time))
    }

    fn sign(
        &self,
        entry: &KeyspaceEntry,
        cipher: &Cipher,
        writes: &[Write],
        causes: Context,
        after: Time,
    ) -> Verified {
        let seal = |write: &Write| Write {
            value: (write.value.clone()).map(|value| cipher.seal(&write.key, value)),
            ..write.clone()
        };
        let draft = Draft {
            keyspace: entry.id,
            nonce: self.link.random(|random| random.random()),
            time: self.next_time(entry, after),
            key_epoch: cipher.epoch(),
            causes,
            writes: writes.iter().map(seal).collect(),
        };
        draft.sign(&self.link.credential())
    }

    /// One attempt to get a batch onto a write quorum, counting the nodes that have it `stored`.
    pub(super) async fn store(
        &self,
        operation: &Operation,
        entry: &KeyspaceEntry,
        batch: &Verified,
        relayed: bool,
        stored: &mut BTreeSet<NodeId>,
    ) -> bool {
        let quorums = Quorums::write(entry);
        // The witnesses of the fold that follows would have to fetch the batch from their peers.
        let will_fold = !relayed && tracks_causes(entry) && batch.digests().len() >= FOLD_AT;
        let asked = if will_fold {
            Quorums::context(entry)
        } else {
            quorums.clone()
        };
        let batch = Box::new(batch.batch().clone());
        let body = Body::Store { batch, relayed };
        let mut canvass = Canvass::new(operation, entry, asked, body).having_heard(stored);
        while !quorums.are_met(|node| stored.contains(&node)) {
            let Some((node, time)) = canvass.next().await else {
                if canvass.may_have_arrived() {
                    operation.set_in_doubt(true);
                }
                return false;
            };
            stored.insert(node);
            let clock = self.link.clock();
            self.session.state.lock().time.compare(entry, time, clock);
        }
        true
    }

    fn note_written(&self, entry: &KeyspaceEntry, batch: &Verified) {
        {
            let mut state = self.session.state.lock();
            for (_, write, stamp) in batch.versions() {
                state.context.observe(&write.key, stamp);
            }
            state.stored.changes += 1;
        }
        let is_sent = tracks_causes(entry);
        self.fold_soon(if is_sent { FOLD_AT } else { IDLE_FOLD_AT });
    }
}

fn into_batches(writes: Vec<Write>) -> Vec<Vec<Write>> {
    let (mut batches, mut bytes) = (Vec::<Vec<Write>>::new(), 0);
    for write in writes {
        bytes += write.size_bytes();
        match batches.last_mut() {
            Some(last) if last.len() < MAX_WRITES && bytes <= BATCH_BYTES => last.push(write),
            _ => {
                bytes = write.size_bytes();
                batches.push(vec![write]);
            }
        }
    }
    batches
}
