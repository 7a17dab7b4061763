//! Voting's part in a re-key. Each rewrite is a transaction that reads the value it replaces.

use std::collections::BTreeMap;

use bytes::Bytes;
use quorate_engine::{ErrorKind, Result};

use super::route::Belief;
use super::values::Opened;
use super::{Handle, ReadMode};
use crate::runtime::{Operation, Span, Writes};
use crate::secrecy::{OldestInPage, Pass, Reencrypt, Walk};
use crate::voting::query::{Answer, Subject};
use crate::voting::submission::{Read, split_stored};

const ROWS_PER_PASS: usize = 256;

impl Reencrypt for Handle {
    type Cursor = Bytes;

    async fn reencrypt(&self, span: Span) -> Result<Pass> {
        let (operation, keyspace) = (self.operation(), self.keyspace);
        let scan = (self.values(&operation)).scan(keyspace, &span, ROWS_PER_PASS, Belief::Attested);
        let (rows, rest) = scan.await?;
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
        operation: &Operation,
        walk: Walk,
        after: Option<&Bytes>,
    ) -> Result<OldestInPage<Bytes>> {
        let subject = Subject::OldestKey(self.keyspace, Span::all_after(after));
        let mut route = self.router.route(operation).starting_at(walk.node);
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
