//! Figures about a database.

use std::sync::atomic::Ordering;

use crate::core::folder;
use crate::{Db, Error, Result};

/// What [`Db::stats`] reports.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Stats {
    /// The size of all files.
    pub disk_bytes: u64,
    /// The part of that which is the write-ahead log.
    pub log_bytes: u64,
    /// The part which is the store: keys and small values.
    pub store_bytes: u64,
    /// The part which is large values.
    pub large_value_bytes: u64,
    /// Roughly the memory of the writes that no checkpoint has moved into the store yet.
    pub memtable_bytes: u64,
    /// The commits since the database was created.
    pub commits: u64,
    /// The syncs of the log since the database was opened. A group commit counts once.
    pub syncs: u64,
    /// The checkpoints since the database was opened.
    pub checkpoints: u64,
    /// Why background work is failing, if it is. It is tried again by itself.
    pub background_error: Option<Error>,
}

impl Db {
    /// Sizes and counts. It looks at every file's size, so do not call it for every operation.
    ///
    /// ```
    /// # use quorate_engine as quorate;
    /// # let db = quorate::Config::new().temporary(true).open()?;
    /// db.insert("photo", vec![0; 100_000])?;
    /// db.compact()?;
    ///
    /// let stats = db.stats()?;
    /// assert_eq!(stats.commits, 1);
    /// assert!(stats.large_value_bytes >= 100_000 && stats.store_bytes < 10_000);
    /// # Ok::<(), quorate::Error>(())
    /// ```
    pub fn stats(&self) -> Result<Stats> {
        let engine = self.engine();
        let (disk, path) = (&engine.disk, &engine.path);
        Ok(Stats {
            disk_bytes: disk.size(path)?,
            log_bytes: disk.size(&folder::log(path))?,
            store_bytes: disk.size(&engine.store_kind.folder(path))?,
            large_value_bytes: disk.size(&folder::values(path))?,
            memtable_bytes: engine.layers().memtable_bytes() as u64,
            commits: engine.position(),
            syncs: engine.log().map_or(0, |log| log.syncs()),
            checkpoints: engine.checkpoints.load(Ordering::Relaxed),
            background_error: engine.background_error.lock().clone(),
        })
    }
}
