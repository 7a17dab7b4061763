//! A view of the whole database that does not change.

use std::fmt;
use std::ops::RangeBounds;
use std::sync::Arc;

use super::shared::Shared;
use crate::layers::ReadView;
use crate::rows::Span;
use crate::{Db, Iter, Keyspace, Result, Value};

/// All keyspaces as they were at one instant.
///
/// Taking one copies nothing and holds up no writer. While it lives, the memory and the disk space
/// of what it sees are not reclaimed.
///
/// ```
/// # use quorate_engine as quorate;
/// # let db = quorate::Config::new().temporary(true).open()?;
/// let stock = db.keyspace("stock")?;
/// stock.insert("nails", "100")?;
///
/// let before = db.snapshot();
/// stock.insert("nails", "40")?;
/// stock.insert("screws", "25")?;
///
/// assert_eq!(before.get(&stock, "nails")?.unwrap(), "100");
/// assert_eq!(before.iter(&stock).count(), 1);
/// # Ok::<(), quorate::Error>(())
/// ```
#[derive(Clone)]
pub struct Snapshot {
    pub(super) view: ReadView,
    pub(super) shared: Arc<Shared>,
}

impl Db {
    /// All keyspaces as they are now.
    pub fn snapshot(&self) -> Snapshot {
        Snapshot {
            view: self.engine().read_view(),
            shared: self.shared.clone(),
        }
    }
}

impl Snapshot {
    /// The value that `key` had.
    pub fn get(&self, keyspace: &Keyspace, key: impl AsRef<[u8]>) -> Result<Option<Value>> {
        keyspace.check_belongs_to(&self.shared)?;
        self.view.get(&keyspace.stored_key(key.as_ref())?)
    }

    /// All keys and values that `keyspace` had.
    pub fn iter(&self, keyspace: &Keyspace) -> Iter {
        self.scan_prefix(keyspace, [])
    }

    /// The keys that were within `range`, with their values.
    pub fn range<K: AsRef<[u8]>, R: RangeBounds<K>>(&self, keyspace: &Keyspace, range: R) -> Iter {
        self.scan(keyspace, keyspace.span(range))
    }

    /// The keys that started with `prefix`, with their values.
    pub fn scan_prefix(&self, keyspace: &Keyspace, prefix: impl AsRef<[u8]>) -> Iter {
        self.scan(keyspace, keyspace.prefix_span(prefix.as_ref()))
    }

    pub(super) fn scan(&self, keyspace: &Keyspace, span: Span) -> Iter {
        keyspace
            .scan_in(self.view.clone(), span)
            .or_error(keyspace.check_belongs_to(&self.shared))
    }
}

impl fmt::Debug for Snapshot {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.debug_struct("Snapshot").finish_non_exhaustive()
    }
}
