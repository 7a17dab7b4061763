//! What a re-key needs of each protocol, and the walk that finds the oldest key a node still needs.

use quorate_engine::{Error, ErrorKind, Result};

use crate::catalog::KeyspaceEntry;
use crate::ids::{KeyEpoch, KeyspaceId, NodeId};
use crate::runtime::{Link, Operation, Span};

const TIMEOUTS_PER_WALK: u32 = 60;

/// A protocol's client half, as a re-key uses it.
pub trait Reencrypt: Sync {
    /// A place among a node's records. Pages follow in ascending order.
    type Cursor: Ord + Send + Sync;

    /// Rewrites those among the first keys of `span` that are under an older key. It never
    /// supersedes a newer write.
    fn reencrypt(&self, span: Span) -> impl Future<Output = Result<Pass>> + Send;

    /// The budget for a walk, once the passes have seen so many keys in all. The default is for
    /// protocols whose nodes hold records that a pass does not count, such as tombstones.
    fn walk_budget(&self, _keys_seen: u64) -> WalkBudget {
        WalkBudget::Timeouts(TIMEOUTS_PER_WALK)
    }

    /// Runs before a walk, so that a faulty peer cannot hand the node old ciphertext behind it.
    /// The default is for protocols whose nodes refuse that anyway.
    fn fence(
        &self,
        _operation: &Operation,
        _walk: Walk,
    ) -> impl Future<Output = Result<()>> + Send {
        async { Ok(()) }
    }

    /// Looks at the node's next records after a cursor, decided or not.
    fn oldest_in_page(
        &self,
        operation: &Operation,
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
    /// The key that this re-key puts values under. "Clean" means nothing under an older one.
    pub key_epoch: KeyEpoch,
}

impl Walk {
    /// Whether a newer key has been dealt. A node fences off every key but its newest, so an
    /// overtaken walk must not ask it to: values under the walk's own key may still be spreading.
    /// Check each attempt's entry, since a node serves only attempts whose entry is its own.
    pub(crate) fn is_overtaken(&self, entry: &KeyspaceEntry) -> bool {
        entry.keys.epoch() != self.key_epoch
    }
}

/// How long a [`Walk`] may go on. A Byzantine node could make up pages for ever.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum WalkBudget {
    /// Each page has a timeout of its own, and none begins after so many timeouts.
    Timeouts(u32),
    /// So many pages have a timeout each, and all further pages share one.
    Pages(u64),
}

/// How a [`Walk`] ended, if the node kept answering.
pub(super) enum WalkEnd {
    /// The node showed all that it holds, and this is the oldest key among that.
    Oldest(Option<KeyEpoch>),
    /// The node was still sending pages when the budget ran out.
    OverBudget,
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
    budget: WalkBudget,
) -> Result<WalkEnd> {
    values.fence(&link.operation(keyspace), walk).await?;
    let (started, mut operation) = (link.clock().uptime, link.operation(keyspace));
    let (mut cursor, mut oldest) = (None, None);
    let (mut pages, mut shares_timeout) = (0, false);
    loop {
        let page = match values
            .oldest_in_page(&operation, walk, cursor.as_ref())
            .await
        {
            Err(_) if shares_timeout && operation.time_left().is_zero() => {
                return Ok(WalkEnd::OverBudget);
            }
            page => page?,
        };
        oldest = oldest.into_iter().chain(page.key_epoch).min();
        match page.last {
            None => return Ok(WalkEnd::Oldest(oldest)),
            last if last > cursor => cursor = last,
            _ => {
                let name = link.catalog().name_of(walk.node);
                let message = format!("{name} lists the same records again, and may be faulty");
                return Err(Error::new(ErrorKind::Damaged, message));
            }
        }
        pages += 1;
        let is_spent = match budget {
            WalkBudget::Timeouts(max) => link.clock().uptime >= started + link.timeout() * max,
            WalkBudget::Pages(max) => {
                shares_timeout = pages > max;
                shares_timeout && operation.time_left().is_zero()
            }
        };
        if is_spent {
            return Ok(WalkEnd::OverBudget);
        }
        if !shares_timeout {
            operation = link.operation(keyspace);
        }
    }
}
