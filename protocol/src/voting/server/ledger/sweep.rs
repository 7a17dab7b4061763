//! Garbage collection of the rows of dropped keyspaces, replaced states and abandoned copies.
//!
//! Nothing here is stored: after a restart the ledger works out again what may be left.

use std::collections::VecDeque;

use quorate_engine::Result;

use crate::runtime::{EraseBudget, Span, Storage, Table};

const BUDGET_PER_TICK: EraseBudget = EraseBudget {
    rows: 2048,
    value_bytes: 16 << 20,
};

/// The spans that may still hold dead rows, in the order in which they are erased.
#[derive(Default)]
pub(super) struct Sweeper(VecDeque<(Table, Span)>);

impl Sweeper {
    pub(super) fn is_done_with(&self, table: Table) -> bool {
        self.0.iter().all(|&(other, _)| other != table)
    }

    /// Empties `table` before anything else, since a copy may be waiting for it.
    pub(super) fn clear(&mut self, table: Table) {
        self.0.retain(|&(other, _)| other != table);
        self.0.push_front((table, Span::ALL));
    }

    /// Replaces what is to be erased from `table`.
    pub(super) fn set_dead(&mut self, table: Table, spans: Vec<Span>) {
        self.0.retain(|&(other, _)| other != table);
        self.0.extend(spans.into_iter().map(|span| (table, span)));
    }

    pub(super) fn erase_some(&mut self, storage: &mut Storage) -> Result<()> {
        let mut budget = BUDGET_PER_TICK;
        while let Some((table, span)) = self.0.pop_front() {
            if let Some(rest) = storage.erase_some(table, &span, &mut budget, |_, _| {})? {
                self.0.push_front((table, rest));
                break;
            }
        }
        Ok(())
    }
}
