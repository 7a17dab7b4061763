//! Reading values and sealing writes, for one call. Only here does the client encrypt and decrypt.

use std::collections::BTreeMap;

use bytes::Bytes;
use quorate_engine::{Error, ErrorKind, Result};

use super::ReadMode;
use super::route::{Belief, Router};
use crate::identity::Right;
use crate::ids::KeyspaceId;
use crate::runtime::{Operation, Span, Writes};
use crate::secrecy::{Cipher, Keyring};
use crate::voting::query::{Answer, Rows, Subject};
use crate::voting::submission::{Read, Update, Write, check_right, split_stored, stored_value};

/// A row as nodes keep it, and as its user wrote it.
pub(super) struct Opened {
    pub(super) key: Bytes,
    pub(super) stored: Bytes,
    pub(super) value: Bytes,
}

/// The values of all voting keyspaces, as one operation sees them.
#[derive(Clone, Copy)]
pub(super) struct Values<'a> {
    pub(super) router: &'a Router,
    pub(super) keyring: &'a Keyring,
    pub(super) operation: &'a Operation,
    /// The keyspace that `operation` is for.
    pub(super) keyspace: KeyspaceId,
    pub(super) mode: ReadMode,
}

impl Values<'_> {
    pub(super) async fn seal(
        self,
        reads: &[Read],
        writes: &BTreeMap<KeyspaceId, Writes>,
    ) -> Result<Update> {
        let mut update = Update {
            reads: reads.to_vec(),
            writes: Vec::new(),
        };
        for (&keyspace, writes) in writes {
            let cipher = self.cipher(keyspace, Right::Write).await?;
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

    /// The cipher to read or to write with, if this client has that right.
    pub(super) async fn cipher(self, keyspace: KeyspaceId, right: Right) -> Result<Cipher> {
        let link = self.router.link();
        let entry = self.operation.catalog().keyspace(keyspace)?.clone();
        check_right(&link.credential().principal, right, &entry.name)?;
        // Shares are asked for under the epochs of their own keyspace.
        let own = (entry.is_secret() && keyspace != self.keyspace).then(|| {
            link.with_timeout(self.operation.time_left())
                .operation(keyspace)
        });
        let operation = own.as_ref().unwrap_or(self.operation);
        match right {
            Right::Read => self.keyring.cipher(operation, &entry).await,
            _ => self.keyring.sealer(operation, &entry).await,
        }
    }

    pub(super) async fn get(
        self,
        keyspace: KeyspaceId,
        key: Bytes,
        belief: Belief,
    ) -> Result<Option<Opened>> {
        let mut route = self.router.route(self.operation);
        loop {
            let cipher = self.cipher(keyspace, Right::Read).await?;
            let subject = Subject::Value(keyspace, key.clone());
            let reply = route.read(subject, self.mode, belief).await?;
            match reply.map(|reply| reply.answer) {
                Some(Answer::Value(None)) => return Ok(None),
                Some(Answer::Value(Some(stored))) => match open(&cipher, key.clone(), stored) {
                    Err(error) if is_worth_a_retry(&error, belief) => {
                        route.retry_elsewhere(true).await?
                    }
                    opened => return opened.map(Some),
                },
                other => route.retry_elsewhere(other.is_some()).await?,
            }
        }
    }

    /// The first rows of a span, and what is left of it.
    pub(super) async fn scan(
        self,
        keyspace: KeyspaceId,
        span: &Span,
        limit: usize,
        belief: Belief,
    ) -> Result<(Vec<Opened>, Option<Span>)> {
        let mut route = self.router.route(self.operation);
        loop {
            let cipher = self.cipher(keyspace, Right::Read).await?;
            let subject = Subject::Rows(keyspace, span.clone(), limit);
            let reply = route.read(subject, self.mode, belief).await?;
            match reply.map(|reply| reply.answer) {
                Some(Answer::Rows(page)) if is_page_of(&page, span) => {
                    let last = page.rows.last().filter(|_| page.has_more);
                    let rest = last.map(|(key, _)| span.after(key.clone()));
                    let rows = page.rows.into_iter();
                    let opened = rows.map(|(key, stored)| open(&cipher, key, stored));
                    match opened.collect() {
                        Err(error) if is_worth_a_retry(&error, belief) => {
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
fn is_worth_a_retry(error: &Error, belief: Belief) -> bool {
    belief == Belief::Unchecked || error.kind() == ErrorKind::Unavailable
}

fn is_page_of(page: &Rows, span: &Span) -> bool {
    page.rows.iter().all(|(key, _)| span.contains(key))
        && (page.rows)
            .is_sorted_by(|(one, _), (next, _)| one != next && (one < next) != span.reverse)
        && !(page.has_more && page.rows.is_empty())
}
