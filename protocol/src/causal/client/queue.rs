//! Lets a session's concurrent puts share signatures and messages.
//!
//! One worker serves the queue, so the puts that arrive while it writes go out together next.

use std::sync::Arc;

use bytes::Bytes;
use quorate_engine::{Error, ErrorKind, Result};

use super::session::Session;
use super::write::load;
use crate::runtime::{Batcher, Link, SizeLimit, Workers};

/// The worker takes all that is queued, since `load` cuts it into signed batches.
const UNLIMITED: SizeLimit = SizeLimit {
    max_items: usize::MAX,
    max_bytes: usize::MAX,
};

/// A key, and its new value or `None`.
type Put = (Bytes, Option<Bytes>);

/// The puts of one session that have not yet been sent.
pub(super) struct PutQueue {
    session: Arc<Session>,
    batcher: Batcher<Put, Result<()>>,
}

impl PutQueue {
    pub(super) fn new(session: Arc<Session>) -> Self {
        let batcher = Batcher::new(UNLIMITED);
        Self { session, batcher }
    }

    pub(super) async fn put(self: &Arc<Self>, link: &Link, put: Put) -> Result<()> {
        let size_bytes = put.0.len() + put.1.as_ref().map_or(0, Bytes::len);
        let deadline = link.clock().uptime + link.timeout();
        let start =
            |workers: Workers| (workers.running == 0).then(|| Arc::clone(self).serve(link.clone()));
        let outcome = self
            .batcher
            .submit(link, (put, size_bytes), deadline, start);
        outcome.await.unwrap_or_else(|unanswered| {
            let seconds = link.timeout().as_secs_f64();
            let message = format!("too few nodes took the write within {seconds} s");
            let error = Error::new(ErrorKind::Unavailable, message);
            Err(if unanswered.was_sent {
                error.in_doubt()
            } else {
                error
            })
        })
    }

    async fn serve(self: Arc<Self>, link: Link) {
        while let Some(batch) = self.batcher.next_batch() {
            let started = link.clock().uptime;
            let batch_link = link.with_timeout(batch.time_left(&link));
            // Of two puts of one key, the later stays.
            let (writes, waiters): (_, Vec<_>) = batch.calls.into_iter().unzip();
            let outcome = load(&batch_link, &self.session, writes).await;
            let linger = self.batcher.expect_back(waiters.len());
            for waiter in waiters {
                waiter.answer(outcome.clone());
            }
            linger.wait(&link, started).await;
        }
    }
}
