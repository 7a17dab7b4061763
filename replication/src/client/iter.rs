//! Walks a range of a replicated keyspace from either end, a page at a time.

use std::collections::VecDeque;
use std::sync::Arc;

use bytes::Bytes;
use quorate_engine::{Result, Value};

use super::Client;
use super::backend::Backend;
use super::limits::MAX_PAGE_ROWS;
use crate::net::block_on;
use quorate_protocol::runtime::Span;

/// Pages start small, for callers that want a few rows, and grow for those that want all.
const FIRST_PAGE_ROWS: usize = 64;

/// The keys and values of a range, in key order. It ends after an error.
///
/// Each row has its keyspace's consistency, but rows are fetched at different times, so together
/// they are no snapshot. For that, read them in a [transaction](crate::SharedKeyspace::transaction).
#[must_use]
pub struct SharedIter {
    client: Client,
    backend: Arc<Backend>,
    /// Rows fetched from the front, and from the back, each in the order of its own walk.
    fetched: [VecDeque<(Bytes, Bytes)>; 2],
    /// The keys between the two ends' fetched rows. `None` once the ends have met.
    unfetched: Option<Span>,
    page_rows: usize,
}

impl SharedIter {
    pub(super) fn new(client: Client, backend: Arc<Backend>, span: Span) -> Self {
        Self {
            client,
            backend,
            fetched: Default::default(),
            unfetched: Some(span),
            page_rows: FIRST_PAGE_ROWS,
        }
    }

    /// The async form of [`Iterator::next`].
    ///
    /// ```no_run
    /// # async fn list(doors: quorate::SharedKeyspace) -> quorate::Result<()> {
    /// let mut rows = doors.scan_prefix("door/");
    /// while let Some(row) = rows.next_async().await {
    ///     let (door, state) = row?;
    ///     println!("{door:?} is {state:?}");
    /// }
    /// # Ok(())
    /// # }
    /// ```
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
            let scan = Arc::clone(&self.backend).scan(Span { reverse, ..span }, self.page_rows);
            let page = self.client.run(scan).await;
            let page = page.inspect_err(|_| (self.fetched, self.unfetched) = Default::default())?;
            (self.fetched[near], self.unfetched) = (page.rows.into(), page.rest);
            self.page_rows = MAX_PAGE_ROWS.min(4 * self.page_rows);
        }
        debug_assert!(
            !self.fetched[near].is_empty() || self.unfetched.as_ref().is_none_or(Span::is_empty),
            "the far end's rows are given only once no key lies before them"
        );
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
