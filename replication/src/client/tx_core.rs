//! What both public transaction types are made of: one attempt's state, and the loop that retries.
//!
//! Transactions are optimistic. A closure may read an inconsistent state, so nothing that it returns,
//! not even its own error, reaches the caller until its reads have been validated.

use std::sync::Arc;

use bytes::Bytes;
use quorate_engine::{Error, ErrorKind, Result, Value};
use quorate_protocol::ids::KeyspaceId;
use quorate_protocol::runtime::{Operation, Span};

use super::backend::Attempt;
use super::keyspace::SharedKeyspace;
use super::{Client, limits};

/// The state of one run of a transaction's closure.
pub(super) struct TxCore {
    client: Client,
    scope: Scope,
    /// `None` until a transaction across keyspaces has used its first.
    attempt: Option<Attempt>,
    written_bytes: usize,
    /// Remembered, because the closure may turn the error into one of its own, or ignore it.
    failed_read: Option<Error>,
}

/// Which keyspaces a transaction may use.
enum Scope {
    Only(KeyspaceId),
    AnyVoting,
}

impl TxCore {
    /// Fails at once if the keyspace has no transactions.
    pub(super) fn within(keyspace: &SharedKeyspace) -> Result<Self> {
        Ok(Self {
            scope: Scope::Only(keyspace.entry.id),
            attempt: Some(keyspace.backend.begin()?),
            ..Self::across_voting_keyspaces(&keyspace.client)
        })
    }

    /// The attempt begins on the first keyspace that is used, and takes that one's settings.
    pub(super) fn across_voting_keyspaces(client: &Client) -> Self {
        Self {
            client: client.clone(),
            scope: Scope::AnyVoting,
            attempt: None,
            written_bytes: 0,
            failed_read: None,
        }
    }

    pub(super) async fn get(
        &mut self,
        keyspace: &SharedKeyspace,
        key: Bytes,
    ) -> Result<Option<Value>> {
        let value = self.attempt_on(keyspace)?.get(keyspace.entry.id, key).await;
        Ok(self.remember_failure(value)?.map(|value| value[..].into()))
    }

    /// Every row of `span`, over as many pages as that takes.
    pub(super) async fn rows(
        &mut self,
        keyspace: &SharedKeyspace,
        span: Span,
    ) -> Result<Vec<(Value, Value)>> {
        let (mut rows, mut rest) = (Vec::new(), Some(span));
        while let Some(span) = rest.filter(|span| !span.is_empty()) {
            let attempt = self.attempt_on(keyspace)?;
            let page = attempt
                .scan(keyspace.entry.id, span, limits::MAX_PAGE_ROWS)
                .await;
            let page = self.remember_failure(page)?;
            let found = page.rows.iter();
            rows.extend(found.map(|(key, value)| (key[..].into(), value[..].into())));
            rest = page.rest;
        }
        Ok(rows)
    }

    /// A `value` of `None` deletes the key. A write that is refused leaves the attempt as it was.
    pub(super) fn put(
        &mut self,
        keyspace: &SharedKeyspace,
        key: Bytes,
        value: Option<Bytes>,
    ) -> Result<()> {
        let written_bytes = self.written_bytes + limits::write_bytes(&key, &value);
        limits::check_atomic("transaction", written_bytes)?;
        self.attempt_on(keyspace)?
            .put(keyspace.entry.id, key, value);
        self.written_bytes = written_bytes;
        Ok(())
    }

    /// The attempt, if one has begun. Fails if any of its reads did, so that it cannot be committed.
    pub(super) fn into_attempt(self) -> Result<Option<Attempt>> {
        self.failed_read.map_or(Ok(self.attempt), Err)
    }

    fn attempt_on(&mut self, keyspace: &SharedKeyspace) -> Result<&mut Attempt> {
        match self.scope {
            Scope::Only(id) => debug_assert_eq!(
                id, keyspace.entry.id,
                "a transaction on one keyspace uses no other"
            ),
            Scope::AnyVoting => {
                keyspace.backend.voting("a transaction across keyspaces")?;
                if !Arc::ptr_eq(&keyspace.client.shared, &self.client.shared) {
                    let name = keyspace.name();
                    let message = format!("keyspace {name} was opened by another client");
                    return Err(Error::invalid(message));
                }
            }
        }
        match &mut self.attempt {
            Some(attempt) => Ok(attempt),
            none => Ok(none.insert(keyspace.backend.begin()?)),
        }
    }

    fn remember_failure<T>(&mut self, read: Result<T>) -> Result<T> {
        read.inspect_err(|error| self.failed_read = Some(error.clone()))
    }
}

/// Runs `body` on a transaction from `begin`, again after each conflict, until `operation` times out.
pub(super) async fn run_transaction<Tx, T, E: From<Error>>(
    client: &Client,
    operation: Operation,
    begin: impl Fn() -> Result<Tx>,
    into_core: fn(Tx) -> TxCore,
    mut body: impl AsyncFnMut(&mut Tx) -> Result<T, E>,
) -> Result<T, E> {
    loop {
        let mut transaction = begin()?;
        let outcome = body(&mut transaction).await;
        let ending = match into_core(transaction).into_attempt() {
            Err(failed_read) => Err(failed_read),
            Ok(None) => Ok(()),
            Ok(Some(attempt)) if outcome.is_ok() => client.run(attempt.commit()).await,
            Ok(Some(attempt)) => client.run(attempt.validate()).await,
        };
        match ending {
            Ok(()) => return outcome,
            Err(error) if error.kind() != ErrorKind::Conflict => return Err(error.into()),
            Err(conflict) => operation.retry().await.map_err(|_| conflict)?,
        }
    }
}
