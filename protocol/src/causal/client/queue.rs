//! Lets a session's concurrent puts share signatures and messages.
//!
//! One worker serves the queue, so the puts that arrive while it writes go out together next.

use std::sync::Arc;

use bytes::Bytes;
use quorate_engine::Result;

use super::session::Session;
use super::write::{BATCH_LIMIT, BATCHES_AT_ONCE, load};
use crate::runtime::{Batcher, Link, Workers};

/// A key, and its new value or `None`.
type Put = (Bytes, Option<Bytes>);

/// The puts of one session that have not yet been sent.
pub(super) struct PutQueue {
    session: Arc<Session>,
    batcher: Batcher<Put, Result<()>>,
}

impl PutQueue {
    pub(super) fn new(session: Arc<Session>) -> Self {
        // What `load` sends at once. More would keep the first callers waiting for the last.
        let batcher =
            Batcher::of_chunks(BATCH_LIMIT, BATCHES_AT_ONCE).merging_by(|put: &Put| &put.0);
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
        (outcome.await).map_err(|why| why.error(link, "too few nodes took the write"))?
    }

    async fn serve(self: Arc<Self>, link: Link) {
        while let Some(batch) = self.batcher.next_batch(&link) {
            // Of two puts of one key, the later stays.
            let (writes, waiters): (_, Vec<_>) = batch.calls.into_iter().unzip();
            let outcome = load(&batch.link, &self.session, writes).await;
            self.batcher.note_end(&link, batch.period, outcome.is_ok());
            let linger = self.batcher.expect_back(waiters.len());
            for waiter in waiters {
                waiter.answer(outcome.clone());
            }
            linger.wait(&link, batch.period.started).await;
        }
    }
}
