//! Puts values under a new key, with stamps that sort just after their originals. A write that
//! came later therefore wins, whichever of the two a node gets first.

use bytes::Bytes;
use quorate_engine::{ErrorKind, Result};

use super::Handle;
use crate::causal::{Body, Oldest, Request, Write};
use crate::identity::Right;
use crate::runtime::{Service, Span};
use crate::secrecy::{OldestInPage, Pass, Reencrypt, Walk};

const PAGE_KEYS: usize = 512;

impl Reencrypt for Handle {
    type Cursor = Bytes;

    async fn reencrypt(&self, span: Span) -> Result<Pass> {
        let operation = self.begin(Right::Read).await?;
        let (cipher, found) = loop {
            let entry = operation.entry()?;
            let cipher = self.session.keyring.cipher(&operation, &entry).await?;
            if let Some(found) = self.read(&operation, &entry, &span, PAGE_KEYS).await {
                break (cipher, found);
            }
            operation.retry().await?;
        };
        let (seen, mut writes) = (found.rows.len() as u64, Vec::new());
        for (key, row) in found.rows {
            // A twin may be under an old key, and nodes keep it until its sibling is superseded.
            let is_old = row.value.is_some() && row.key_epoch < cipher.epoch();
            if !is_old && !found.twinned.contains(&key) {
                continue;
            }
            // What a faulty writer made unreadable must not keep the old key alive. It is deleted.
            let open = |sealed| cipher.open(&key, row.key_epoch, sealed);
            let value = match row.value.map(open).transpose() {
                Ok(value) => value,
                Err(error) if error.kind() == ErrorKind::Damaged => {
                    tracing::warn!("deleting a value that no key opens: {error}");
                    None
                }
                Err(error) => return Err(error),
            };
            writes.push(Write {
                key,
                value,
                reseals: Some(row.stamp.original()),
            });
        }
        let rewritten = writes.len() as u64;
        self.write_all(writes).await?;
        Ok(Pass {
            seen,
            rewritten,
            rest: found.rest,
        })
    }

    /// Only the final walk closes the node to older keys, so that a faulty node cannot slip in a
    /// value whose key is then forgotten. A fence before every walk would strand a write that only
    /// an absent node has.
    async fn oldest_in_page(
        &self,
        walk: Walk,
        after: Option<&Bytes>,
    ) -> Result<OldestInPage<Bytes>> {
        let (keyspace, operation) = (self.session.keyspace, self.operation());
        loop {
            let mut round = operation.round::<Oldest>(Service::Causal);
            let body = Body::OldestKeyEpoch {
                span: Span::all_after(after),
                close: walk.is_final,
            };
            round.ask(walk.node, &Request { keyspace, body });
            if let Some((_, page)) = round.next().await {
                return Ok(OldestInPage {
                    key_epoch: page.key_epoch,
                    last: page.through,
                });
            }
            drop(round);
            operation.retry().await?;
        }
    }
}
