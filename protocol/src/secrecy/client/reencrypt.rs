//! What a re-key needs of each protocol, and the walk that finds the oldest key a node still needs.

use quorate_engine::{Error, ErrorKind, Result};

use crate::ids::{KeyEpoch, KeyspaceId, NodeId};
use crate::runtime::{Link, Span};

/// A whole walk may take this many timeouts. A faulty node could make up pages for ever.
const TIMEOUTS_PER_WALK: u32 = 60;

/// A protocol's client half, as a re-key uses it.
pub trait Reencrypt: Sync {
    /// A place among a node's records. Pages follow in ascending order.
    type Cursor: Ord + Send + Sync;

    /// Rewrites those among the first keys of `span` that are under an older key. It never
    /// supersedes a newer write.
    fn reencrypt(&self, span: Span) -> impl Future<Output = Result<Pass>> + Send;

    /// Runs before a walk, so that a faulty peer cannot hand the node old ciphertext behind it.
    /// The default is for protocols whose nodes refuse that anyway.
    fn fence(&self, _walk: Walk) -> impl Future<Output = Result<()>> + Send {
        async { Ok(()) }
    }

    /// Looks at the node's next records after a cursor, decided or not.
    fn oldest_in_page(
        &self,
        walk: Walk,
        after: Option<&Self::Cursor>,
    ) -> impl Future<Output = Result<OldestInPage<Self::Cursor>>> + Send;
}

/// What one call of [`Reencrypt::reencrypt`] did.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Pass {
    /// How many keys it looked at.
    pub seen: u64,
    /// How many of them it encrypted anew.
    pub rewritten: u64,
    /// What is left of the span, if anything may be.
    pub rest: Option<Span>,
}

/// One look through all that a node holds of a keyspace.
#[derive(Clone, Copy, Debug)]
pub struct Walk {
    /// The node that is asked.
    pub node: NodeId,
    /// Whether every node was just found clean, so that the old key goes if they still are.
    pub is_final: bool,
}

/// One page of a [`Walk`].
#[derive(Clone, Debug)]
pub struct OldestInPage<C> {
    /// The oldest key that any of its records is under.
    pub key_epoch: Option<KeyEpoch>,
    /// Its last record, if more may follow.
    pub last: Option<C>,
}

/// The oldest key that one node holds ciphertext under. A node whose cursor does not advance has
/// not shown all that it holds, so that is an error.
pub(super) async fn oldest_key_epoch(
    link: &Link,
    keyspace: KeyspaceId,
    values: &impl Reencrypt,
    walk: Walk,
) -> Result<Option<KeyEpoch>> {
    values.fence(walk).await?;
    let timeout = link.timeout() * TIMEOUTS_PER_WALK;
    let whole = link.with_timeout(timeout).operation(keyspace);
    let (mut cursor, mut oldest) = (None, None);
    while !whole.time_left().is_zero() {
        let page = values.oldest_in_page(walk, cursor.as_ref()).await?;
        oldest = oldest.into_iter().chain(page.key_epoch).min();
        match page.last {
            None => return Ok(oldest),
            last if last > cursor => cursor = last,
            _ => {
                let name = link.catalog().name_of(walk.node);
                let message = format!("{name} lists the same records again, and may be faulty");
                return Err(Error::new(ErrorKind::Damaged, message));
            }
        }
    }
    Err(whole.unavailable())
}
