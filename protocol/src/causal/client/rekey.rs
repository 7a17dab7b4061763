//! Puts values under a new key, with stamps that sort just after their originals. A write that
//! came later therefore wins, whichever of the two a node gets first.

use quorate_engine::{ErrorKind, Result};

use super::Handle;
use crate::causal::{Body, KEYS_PER_EPOCH_CHECK, Oldest, Request, Write};
use crate::identity::Right;
use crate::ids::{KeyEpoch, NodeId};
use crate::runtime::{Service, Span};
use crate::secrecy::{Pass, Reencrypt};

const PAGE_KEYS: usize = 512;

impl Reencrypt for Handle {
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
        self.session.state.lock().keys_seen += seen;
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

    /// Once every node has answered that it is clean, the next question also closes the node to
    /// older keys, so that a faulty node cannot slip in a value whose key is then forgotten. To
    /// close it sooner would strand a write that only an absent node has.
    async fn oldest_key_epoch(&self, node: NodeId) -> Result<Option<KeyEpoch>> {
        let operation = self.operation();
        let (entry, catalog) = (operation.entry()?, operation.catalog());
        let (epoch, mut nodes) = (entry.keys.epoch(), entry.all_nodes());
        nodes.retain(|node| catalog.members.contains_key(node));
        let close = {
            let clean = &self.session.state.lock().clean;
            nodes.iter().all(|node| clean.get(node) == Some(&epoch))
        };
        let oldest = self.ask_for_oldest(node, close).await;
        let clean = &mut self.session.state.lock().clean;
        match oldest {
            Ok(oldest) if oldest.is_none_or(|it| it >= epoch) => clean.insert(node, epoch),
            _ => clean.remove(&node),
        };
        oldest
    }
}

impl Handle {
    async fn ask_for_oldest(&self, node: NodeId, close: bool) -> Result<Option<KeyEpoch>> {
        let (keyspace, mut operation) = (self.session.keyspace, self.operation());
        // Each page has a timeout of its own, but only as many as the keys that were seen can fill.
        let mut pages = self.session.state.lock().keys_seen / KEYS_PER_EPOCH_CHECK as u64 + 1;
        let (mut span, mut oldest) = (Span::ALL, None);
        loop {
            let mut round = operation.round::<Oldest>(Service::Causal);
            let body = Body::OldestKeyEpoch {
                span: span.clone(),
                close,
            };
            round.ask(node, &Request { keyspace, body });
            let reply = round.next().await;
            drop(round);
            let Some((_, page)) = reply else {
                operation.retry().await?;
                continue;
            };
            oldest = oldest.into_iter().chain(page.key_epoch).min();
            match page.through {
                Some(key) => span = span.after(key),
                None => return Ok(oldest),
            }
            if let Some(left) = pages.checked_sub(1) {
                (pages, operation) = (left, self.operation());
            }
        }
    }
}
