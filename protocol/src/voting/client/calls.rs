//! The plain calls of a keyspace: each is one attested query, or one small transaction.

use std::collections::BTreeMap;

use bytes::Bytes;
use quorate_engine::{Error, ErrorKind, Result};

use super::ask::{Belief, Route};
use super::{Handle, ReadMode};
use crate::identity::Right;
use crate::ids::{KeyEpoch, KeyspaceId};
use crate::runtime::{Operation, Page, Span, Swap, Writes};
use crate::secrecy::{Cipher, OldestInPage, Pass, Reencrypt, Walk};
use crate::voting::query::{Answer, Rows, Subject};
use crate::voting::submission::{
    AbortReason, Read, Update, Verdict, Write, check_right, split_stored, stored_value,
};

const REENCRYPTED_ROWS: usize = 256;

/// A row as nodes keep it, and as its user wrote it.
pub(super) struct Opened {
    pub key: Bytes,
    pub stored: Bytes,
    pub value: Bytes,
}

impl Handle {
    pub async fn get(&self, key: Bytes) -> Result<Option<Bytes>> {
        let operation = self.operation();
        let row = self.read_key(
            &operation,
            self.keyspace,
            key,
            self.mode(),
            Belief::Attested,
        );
        Ok(row.await?.map(|row| row.value))
    }

    pub async fn scan(&self, span: Span, limit: usize) -> Result<Page> {
        let operation = self.operation();
        let range = (self.keyspace, &span, limit);
        let (rows, rest) = self.read_rows(&operation, range, Belief::Attested).await?;
        let rows = rows.into_iter().map(|row| (row.key, row.value)).collect();
        Ok(Page { rows, rest })
    }

    pub async fn put(&self, key: Bytes, value: Option<Bytes>) -> Result<()> {
        self.apply_batch(Writes::from([(key, value)])).await
    }

    pub async fn load(&self, writes: Writes) -> Result<()> {
        self.apply_batch(writes).await
    }

    pub async fn apply_batch(&self, writes: Writes) -> Result<()> {
        if writes.is_empty() {
            return Ok(());
        }
        let writes = BTreeMap::from([(self.keyspace, writes)]);
        self.write(&self.operation(), &[], &writes).await
    }

    pub async fn compare_and_swap(
        &self,
        key: Bytes,
        expected: Option<Bytes>,
        new: Option<Bytes>,
    ) -> Result<Swap> {
        let (operation, keyspace) = (self.operation(), self.keyspace);
        let writes = BTreeMap::from([(keyspace, Writes::from([(key.clone(), new)]))]);
        // What the nodes would hold is known without a read, unless it is encrypted.
        let is_known = expected.is_none() || !operation.entry()?.is_secret();
        let plain = |value: &Bytes| stored_value(KeyEpoch(0), value);
        let mut guess = is_known.then(|| expected.as_ref().map(plain));
        loop {
            if let Some(stored) = guess {
                let reads = [Read::key(keyspace, key.clone(), stored.as_ref())];
                match self.write(&operation, &reads, &writes).await {
                    Err(error) if error.kind() == ErrorKind::Conflict => operation.retry().await?,
                    outcome => return outcome.map(|()| Swap::Done),
                }
            }
            let row = self.read_key(
                &operation,
                keyspace,
                key.clone(),
                self.mode(),
                Belief::Attested,
            );
            let (stored, value) = row.await?.map(|row| (row.stored, row.value)).unzip();
            if value != expected {
                return Ok(Swap::Mismatch(value));
            }
            guess = Some(stored);
        }
    }

    /// Commits `writes` if `reads` still hold. It fails with a conflict if they do not.
    pub(super) async fn write(
        &self,
        operation: &Operation,
        reads: &[Read],
        writes: &BTreeMap<KeyspaceId, Writes>,
    ) -> Result<()> {
        loop {
            let update = self.seal(operation, reads, writes).await?;
            let verdict = self.commit(operation, update).await?;
            self.note_ending(verdict == Verdict::Aborted(AbortReason::Conflict));
            match verdict {
                Verdict::Committed => return Ok(()),
                Verdict::Aborted(AbortReason::Expired) => {}
                Verdict::Aborted(AbortReason::KeyReplaced) => {
                    let epoch = operation.catalog().epoch;
                    operation.refresh_until(|newer| newer.epoch > epoch).await;
                }
                Verdict::Aborted(reason) => return Err(reason.error()),
            }
            operation.retry().await?;
        }
    }

    pub(super) async fn seal(
        &self,
        operation: &Operation,
        reads: &[Read],
        writes: &BTreeMap<KeyspaceId, Writes>,
    ) -> Result<Update> {
        let mut update = Update {
            reads: reads.to_vec(),
            writes: Vec::new(),
        };
        for (&keyspace, writes) in writes {
            let cipher = self.cipher(operation, keyspace, Right::Write).await?;
            update.writes.extend(writes.iter().map(|(key, value)| {
                let seal = |value| stored_value(cipher.epoch(), &cipher.seal(key, value));
                Write {
                    keyspace,
                    key: key.clone(),
                    stored: value.clone().map(seal),
                }
            }));
        }
        Ok(update)
    }

    pub(super) async fn cipher(
        &self,
        operation: &Operation,
        keyspace: KeyspaceId,
        right: Right,
    ) -> Result<Cipher> {
        let entry = operation.catalog().keyspace(keyspace)?.clone();
        check_right(&self.link.credential().principal, right, &entry.name)?;
        // Shares are asked for under the epochs of their own keyspace.
        let own = (entry.is_secret() && keyspace != self.keyspace).then(|| {
            self.link
                .with_timeout(operation.time_left())
                .operation(keyspace)
        });
        let operation = own.as_ref().unwrap_or(operation);
        match right {
            Right::Read => self.keyring.cipher(operation, &entry).await,
            _ => self.keyring.sealer(operation, &entry).await,
        }
    }

    pub(super) async fn read_key(
        &self,
        operation: &Operation,
        keyspace: KeyspaceId,
        key: Bytes,
        mode: ReadMode,
        belief: Belief,
    ) -> Result<Option<Opened>> {
        let mut route = Route::new(self, operation);
        loop {
            let cipher = self.cipher(operation, keyspace, Right::Read).await?;
            let subject = Subject::Value(keyspace, key.clone());
            let reply = route.read(subject, mode, belief).await?;
            match reply.map(|reply| reply.answer) {
                Some(Answer::Value(None)) => return Ok(None),
                Some(Answer::Value(Some(stored))) => match open(&cipher, key.clone(), stored) {
                    Err(error) if may_mend(&error, belief) => route.retry_elsewhere(true).await?,
                    opened => return opened.map(Some),
                },
                other => route.retry_elsewhere(other.is_some()).await?,
            }
        }
    }

    /// The first rows of a span, and what is left of it.
    pub(super) async fn read_rows(
        &self,
        operation: &Operation,
        (keyspace, span, limit): (KeyspaceId, &Span, usize),
        belief: Belief,
    ) -> Result<(Vec<Opened>, Option<Span>)> {
        let mut route = Route::new(self, operation);
        loop {
            let cipher = self.cipher(operation, keyspace, Right::Read).await?;
            let subject = Subject::Rows(keyspace, span.clone(), limit);
            let reply = route.read(subject, self.mode(), belief).await?;
            match reply.map(|reply| reply.answer) {
                Some(Answer::Rows(page)) if is_page_of(&page, span) => {
                    let last = page.rows.last().filter(|_| page.has_more);
                    let rest = last.map(|(key, _)| span.after(key.clone()));
                    let rows = page.rows.into_iter();
                    match rows
                        .map(|(key, stored)| open(&cipher, key, stored))
                        .collect()
                    {
                        Err(error) if may_mend(&error, belief) => {
                            route.retry_elsewhere(true).await?
                        }
                        opened => return Ok((opened?, rest)),
                    }
                }
                other => route.retry_elsewhere(other.is_some()).await?,
            }
        }
    }
}

pub(super) fn open(cipher: &Cipher, key: Bytes, stored: Bytes) -> Result<Opened> {
    let damaged = || Error::new(ErrorKind::Damaged, "a stored value is cut short");
    let (epoch, sealed) = split_stored(&stored).ok_or_else(damaged)?;
    let value = cipher.open(&key, epoch, sealed)?;
    Ok(Opened { key, stored, value })
}

/// Whether a value that does not open may do so from another node, or under a newer catalog.
fn may_mend(error: &Error, belief: Belief) -> bool {
    belief == Belief::Unchecked || error.kind() == ErrorKind::Unavailable
}

fn is_page_of(page: &Rows, span: &Span) -> bool {
    page.rows.iter().all(|(key, _)| span.contains(key))
        && (page.rows)
            .is_sorted_by(|(one, _), (next, _)| one != next && (one < next) != span.reverse)
        && !(page.has_more && page.rows.is_empty())
}

impl Reencrypt for Handle {
    type Cursor = Bytes;

    async fn reencrypt(&self, span: Span) -> Result<Pass> {
        let (operation, keyspace) = (self.operation(), self.keyspace);
        let range = (keyspace, &span, REENCRYPTED_ROWS);
        let (rows, rest) = self.read_rows(&operation, range, Belief::Attested).await?;
        let (seen, current) = (rows.len() as u64, operation.entry()?.keys.epoch());
        let is_old = |row: &Opened| split_stored(&row.stored).is_some_and(|(old, _)| old < current);
        let rewrites = rows.into_iter().filter(is_old).map(|row| {
            let reads = [Read::key(keyspace, row.key.clone(), Some(&row.stored))];
            let writes = BTreeMap::from([(keyspace, Writes::from([(row.key, Some(row.value))]))]);
            async move { self.write(&self.operation(), &reads, &writes).await }
        });
        let mut rewritten = 0;
        for outcome in futures_util::future::join_all(rewrites.collect::<Vec<_>>()).await {
            match outcome {
                Ok(()) => rewritten += 1,
                // The write that won was sealed under the new key.
                Err(error) if error.kind() == ErrorKind::Conflict => {}
                Err(error) => return Err(error),
            }
        }
        Ok(Pass {
            seen,
            rewritten,
            rest,
        })
    }

    /// Pending transactions need no look: under an old key they abort.
    async fn oldest_in_page(
        &self,
        walk: Walk,
        after: Option<&Bytes>,
    ) -> Result<OldestInPage<Bytes>> {
        let operation = self.operation();
        let subject = Subject::OldestKey(self.keyspace, Span::all_after(after));
        let mut route = Route::to(self, &operation, walk.node);
        let reply = route
            .read(subject, ReadMode::Local, Belief::Unchecked)
            .await?;
        let changed = operation.entry()?.changed;
        let reply = reply.filter(|reply| reply.epoch >= changed);
        match reply.map(|reply| reply.answer) {
            Some(Answer::OldestKey(key_epoch, last)) => Ok(OldestInPage { key_epoch, last }),
            _ => Err(operation.unavailable()),
        }
    }
}
