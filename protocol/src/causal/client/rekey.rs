//! Puts values under a new encryption key, with stamps that sort just after their originals. A write
//! that came later therefore wins, whichever of the two a node gets first.

use bytes::Bytes;
use quorate_engine::{ErrorKind, Result};

use super::read::try_read;
use super::session::Session;
use super::write::write_all;
use crate::causal::batch::Write;
use crate::causal::message::{KEYS_PER_EPOCH_CHECK, OldestKeyEpoch};
use crate::identity::Right;
use crate::runtime::{InKeyspace, Link, Operation, Span};
use crate::secrecy::{OldestInPage, Pass, Walk, WalkBudget};

const PAGE_KEYS: usize = 512;

pub(super) async fn reencrypt(link: &Link, session: &Session, span: Span) -> Result<Pass> {
    let operation = session.begin(link, Right::Read).await?;
    let (cipher, result) = loop {
        let entry = operation.entry()?;
        let cipher = session.keyring.cipher(&operation, &entry).await?;
        if let Some(result) = try_read(session, &operation, &entry, &span, PAGE_KEYS).await {
            break (cipher, result);
        }
        operation.retry().await?;
    };
    let (seen, mut writes) = (result.rows.len() as u64, Vec::new());
    for (key, row) in result.rows {
        let is_old = row.value.is_some() && row.key_epoch < cipher.epoch();
        // A twin may be under an old key, and nodes keep it until this row is superseded.
        if !is_old && !result.twinned.contains(&key) {
            continue;
        }
        let open = |sealed| cipher.open(&key, row.key_epoch, sealed);
        let value = match row.value.map(open).transpose() {
            Ok(value) => value,
            // A value that a Byzantine writer made unreadable must not keep the old key alive.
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
    write_all(link, session, writes).await?;
    Ok(Pass {
        seen,
        rewritten,
        rest: result.rest,
    })
}

/// As many pages as the keys can fill. A pass counts tombstones too, so it sees all that nodes list.
pub(super) fn walk_budget(keys_seen: u64) -> WalkBudget {
    WalkBudget::Pages(keys_seen / KEYS_PER_EPOCH_CHECK as u64 + 1)
}

/// The final walk closes the node to older keys, so that a Byzantine peer cannot slip in a value
/// whose key is then forgotten. Closing before every walk would strand a write that only an absent
/// node has.
pub(super) async fn oldest_in_page(
    operation: &Operation,
    walk: Walk,
    after: Option<&Bytes>,
) -> Result<OldestInPage<Bytes>> {
    loop {
        let entry = operation.entry()?;
        let request = OldestKeyEpoch {
            span: Span::all_after(after),
            close: walk.is_final && !walk.is_overtaken(&entry),
        };
        let keyspace = entry.id;
        if let Ok(page) = operation
            .call(walk.node, InKeyspace { keyspace, request })
            .await
        {
            return Ok(OldestInPage {
                key_epoch: page.key_epoch,
                last: page.through,
            });
        }
        operation.retry().await?;
    }
}
