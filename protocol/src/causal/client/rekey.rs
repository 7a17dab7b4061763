//! Puts values under a new encryption key, with stamps that sort just after their originals. A write
//! that came later therefore wins, whichever of the two a node gets first.

use bytes::Bytes;
use quorate_engine::{ErrorKind, Result};

use super::read::try_read;
use super::session::Session;
use super::write::write_all;
use crate::causal::batch::Write;
use crate::causal::message::OldestKeyEpoch;
use crate::identity::Right;
use crate::ids::KeyspaceId;
use crate::runtime::{InKeyspace, Link, Span};
use crate::secrecy::{OldestInPage, Pass, Walk};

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

/// The final walk closes the node to older keys, so that a Byzantine peer cannot slip in a value
/// whose key is then forgotten. Closing before every walk would strand a write that only an absent
/// node has.
pub(super) async fn oldest_in_page(
    link: &Link,
    keyspace: KeyspaceId,
    walk: Walk,
    after: Option<&Bytes>,
) -> Result<OldestInPage<Bytes>> {
    let request = OldestKeyEpoch {
        span: Span::all_after(after),
        close: walk.is_final,
    };
    let (operation, request) = (link.operation(keyspace), InKeyspace { keyspace, request });
    let page = operation.call_until_answered(walk.node, request).await?;
    Ok(OldestInPage {
        key_epoch: page.key_epoch,
        last: page.through,
    })
}
