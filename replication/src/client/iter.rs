//! Walks a range of a replicated keyspace from either end, a page at a time.

use std::collections::VecDeque;

use bytes::Bytes;
use quorate_engine::{Result, Value};

use super::SharedKeyspace;
use crate::net::block_on;
use quorate_protocol::runtime::Span;

/// Pages start small, for callers that want a few rows, and grow for those that want all.
const FIRST_PAGE_ROWS: usize = 64;
pub(super) const MAX_PAGE_ROWS: usize = 4096;

/// The keys and values of a range, in key order. It ends after an error.
///
/// Each row keeps its keyspace's promise, but rows are fetched at different times. For a range
/// that shows one state, read it in a [transaction](SharedKeyspace::transaction).
#[must_use]
pub struct SharedIter {
    keyspace: SharedKeyspace,
    /// Rows fetched from the front, and from the back, each in the order of its own walk.
    fetched: [VecDeque<(Bytes, Bytes)>; 2],
    unfetched: Option<Span>,
    page_rows: usize,
}

impl SharedIter {
    pub(super) fn new(keyspace: SharedKeyspace, span: Span) -> Self {
        Self {
            keyspace,
            fetched: Default::default(),
            unfetched: Some(span),
            page_rows: FIRST_PAGE_ROWS,
        }
    }

    /// The async form of [`Iterator::next`].
    pub async fn next_async(&mut self) -> Option<Result<(Value, Value)>> {
        self.advance(false).await.transpose()
    }

    /// The async form of [`DoubleEndedIterator::next_back`].
    pub async fn next_back_async(&mut self) -> Option<Result<(Value, Value)>> {
        self.advance(true).await.transpose()
    }

    async fn advance(&mut self, reverse: bool) -> Result<Option<(Value, Value)>> {
        let (near, far) = (usize::from(reverse), usize::from(!reverse));
        while self.fetched[near].is_empty()
            && let Some(span) = self.unfetched.clone().filter(|span| !span.is_empty())
        {
            let page = self
                .keyspace
                .page(Span { reverse, ..span }, self.page_rows)
                .await;
            let page = page.inspect_err(|_| (self.fetched, self.unfetched) = Default::default())?;
            (self.fetched[near], self.unfetched) = (page.rows.into(), page.rest);
            self.page_rows = MAX_PAGE_ROWS.min(4 * self.page_rows);
        }
        let row = self.fetched[near]
            .pop_front()
            .or_else(|| self.fetched[far].pop_back());
        Ok(row.map(|(key, value)| (key[..].into(), value[..].into())))
    }
}

impl Iterator for SharedIter {
    type Item = Result<(Value, Value)>;

    fn next(&mut self) -> Option<Self::Item> {
        block_on(self.next_async())
    }
}

impl DoubleEndedIterator for SharedIter {
    fn next_back(&mut self) -> Option<Self::Item> {
        block_on(self.next_back_async())
    }
}
