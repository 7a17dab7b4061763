//! Signs writes and stores them on `b + 1` nodes.
//!
//! A write keeps its first stamp through every retry, so it never takes effect twice.

use std::collections::BTreeSet;

use futures_util::future::join_all;
use quorate_engine::{Error, Result};
use rand::RngExt;

use super::fold::{FOLD_AT, IDLE_FOLD_AT, WAIT_AT};
use super::session::Session;
use super::transfer::{Purpose, store_on_quorum};
use crate::catalog::KeyspaceEntry;
use crate::causal::batch::{Draft, MAX_CAUSES_BYTES, MAX_WRITES, VerifiedBatch, Write};
use crate::causal::context::{Context, tracks_causes};
use crate::identity::Right;
use crate::ids::Time;
use crate::runtime::{Link, Operation, SizeLimit, Writes, chunks_by_size};
use crate::secrecy::Cipher;

/// What one signature covers.
pub(super) const BATCH_LIMIT: SizeLimit = SizeLimit {
    max_items: MAX_WRITES,
    max_bytes: 1 << 20,
};
pub(super) const BATCHES_AT_ONCE: usize = 4;

/// Puts and deletes keys, as [`write_all`] does.
pub(super) async fn load(link: &Link, session: &Session, writes: Writes) -> Result<()> {
    let writes = writes.into_iter().map(|(key, value)| Write {
        key,
        value,
        reseals: None,
    });
    write_all(link, session, writes.collect()).await
}

/// Writes values that are not yet encrypted, to distinct keys. Each batch has the link's timeout.
pub(super) async fn write_all(link: &Link, session: &Session, writes: Vec<Write>) -> Result<()> {
    let batches: Vec<_> = chunks_by_size(writes, BATCH_LIMIT, Write::size_bytes).collect();
    let (mut batches, mut some_written) = (batches.into_iter().peekable(), false);
    while batches.peek().is_some() {
        let in_flight = batches.by_ref().take(BATCHES_AT_ONCE);
        let outcomes = join_all(in_flight.map(|writes| write_batch(link, session, writes))).await;
        let happened = |it: &Result<()>| it.as_ref().err().is_none_or(Error::may_have_happened);
        some_written |= outcomes.iter().any(happened);
        match outcomes.into_iter().find_map(Result::err) {
            Some(error) if some_written => return Err(error.in_doubt()),
            Some(error) => return Err(error),
            None => {}
        }
    }
    Ok(())
}

async fn write_batch(link: &Link, session: &Session, writes: Vec<Write>) -> Result<()> {
    let operation = session.begin(link, Right::Write).await?;
    session.clock.check(&operation, session.keyspace).await;
    let mut unsigned = Unsigned::new(session, &operation, writes).await?;
    let mut signed: Option<VerifiedBatch> = None;
    // An acknowledgement counts only for one signed batch, and in one epoch of the keyspace.
    let (mut stored, mut stored_in) = (BTreeSet::new(), None);
    loop {
        let entry = operation.entry()?;
        let cipher = session.keyring.sealer(&operation, &entry).await?;
        let batch = match signed.take() {
            Some(batch) if batch.header().key_epoch == cipher.epoch() => batch,
            earlier => {
                if let Some(earlier) = earlier {
                    unsigned.keep_stamps_of(&earlier);
                }
                stored.clear();
                unsigned.sign(link, session, &entry, &cipher)
            }
        };
        if stored_in.replace(entry.changed) != Some(entry.changed) {
            stored.clear();
        }
        let write = (&batch, Purpose::Write);
        if store_on_quorum(&operation, &entry, &session.clock, write, &mut stored).await {
            session.context.note_written(&batch);
            let is_sent = tracks_causes(&entry);
            let fold_at = if is_sent { FOLD_AT } else { IDLE_FOLD_AT };
            session.folds.start_if_due(link, fold_at);
            return Ok(());
        }
        signed = Some(batch);
        session.clock.suspect();
        operation.retry().await?;
    }
}

/// A batch in the clear. It is encrypted and signed again if the keyspace's key changes midway.
struct Unsigned {
    writes: Vec<Write>,
    causes: Context,
    /// The batch's time must be later than this.
    after: Time,
}

impl Unsigned {
    async fn new(session: &Session, operation: &Operation, writes: Vec<Write>) -> Result<Self> {
        let (after, causes) = if tracks_causes(&*operation.entry()?) {
            let causes = (session.folds).context_to_send(operation, WAIT_AT, MAX_CAUSES_BYTES);
            causes.await.map(|causes| (causes.time, causes))?
        } else {
            (session.context.time(), Context::default())
        };
        Ok(Self {
            writes,
            causes,
            after,
        })
    }

    /// Makes the writes re-encryptions of `earlier`, which some node may have, so that they keep
    /// their place in the order.
    fn keep_stamps_of(&mut self, earlier: &VerifiedBatch) {
        self.after = earlier.header().time;
        for (index, _, stamp) in earlier.versions() {
            self.writes[index].reseals = Some(stamp.original());
        }
    }

    fn sign(
        &self,
        link: &Link,
        session: &Session,
        entry: &KeyspaceEntry,
        cipher: &Cipher,
    ) -> VerifiedBatch {
        let seal = |write: &Write| Write {
            value: (write.value.clone()).map(|value| cipher.seal(&write.key, value)),
            ..write.clone()
        };
        let draft = Draft {
            keyspace: entry.id,
            nonce: link.random(|random| random.random()),
            time: session.clock.next_time(link, entry, self.after),
            key_epoch: cipher.epoch(),
            causes: self.causes.clone(),
            writes: self.writes.iter().map(seal).collect(),
        };
        draft.sign(&link.credential())
    }
}
