//! Copying rows into a new database, for a backup or a salvage.

use std::path::Path;

use quorate_wal::disk::Disk;

use crate::core::folder::{self, Format, Found, Staging};
use crate::core::{Engine, RunningEngine, Settings};
use crate::layers::Layers;
use crate::rows::{Bytes, Cell, Direction, Write, keys};
use crate::store::Effort;
use crate::{Db, Durability, Error, ErrorKind, Result};

const COMMIT_BYTES: usize = 1 << 20;
/// Enough for full-sized checkpoints. The copy is not read, so its cache stays empty.
const CACHE_BYTES: u64 = 128 << 20;

impl Db {
    /// Copies the database, as it is at this instant, into the new or empty folder `path`.
    /// Writers go on meanwhile. The copy is an ordinary database, durable when this returns;
    /// one that was cut off refuses to open.
    ///
    /// ```
    /// # use quorate_engine as quorate;
    /// # let db = quorate::Config::new().temporary(true).open()?;
    /// # let folder = tempfile::tempdir().unwrap();
    /// # let path = folder.path().join("backup");
    /// db.insert("k", "before")?;
    /// db.backup(&path)?;
    /// db.insert("k", "after")?;
    ///
    /// assert_eq!(quorate::Db::open(&path)?.get("k")?.unwrap(), "before");
    /// # Ok::<(), quorate::Error>(())
    /// ```
    pub fn backup(&self, path: impl AsRef<Path>) -> Result<()> {
        let engine = self.engine();
        let format = Format {
            store: engine.store_kind,
            compress: engine.compress,
        };
        let view = engine.read_view();
        let rows = view.scan(&keys::contents(), Direction::Forward).map(|row| {
            let (key, cell) = row?;
            let cell = with_value(&view.layers, &key, cell)?;
            Ok(Write::Key(key, Some(cell)))
        });
        copy_into(&engine.disk, path.as_ref(), format, rows)
    }
}

/// The cell with its value in place of any pointer.
pub(super) fn with_value(layers: &Layers, key: &Bytes, cell: Cell) -> Result<Cell> {
    match cell.pointer() {
        Some(pointer) => Ok(Cell::new(
            &layers.values.read(key, pointer)?,
            cell.expiry_ms(),
        )),
        None => Ok(cell),
    }
}

pub(super) fn copy_into(
    disk: &Disk,
    path: &Path,
    format: Format,
    rows: impl Iterator<Item = Result<Write>>,
) -> Result<()> {
    let path = folder::absolute(path)?;
    let found = folder::find(disk, &path).or_else(|error| match error.kind() {
        ErrorKind::Invalid | ErrorKind::Damaged => Ok(Found::Database),
        _ => Err(error),
    })?;
    if found != Found::Nothing {
        let message = format!("{} is in use: give a new or empty folder", path.display());
        return Err(Error::invalid(message));
    }
    let settings = Settings {
        create: Some(Staging::Copying),
        store: Some(format.store),
        compress: Some(format.compress),
        cache_bytes: CACHE_BYTES,
        ..Settings::default()
    };
    let copy = RunningEngine::start(Engine::open(disk.clone(), path.clone(), settings)?)?;
    let filled = fill(&copy, rows);
    drop(copy);
    match filled {
        Ok(()) => Staging::Copying.finish(disk, &path),
        Err(error) => {
            let _ = Staging::Copying.abandon(disk, &path);
            Err(error)
        }
    }
}

fn fill(copy: &Engine, rows: impl Iterator<Item = Result<Write>>) -> Result<()> {
    let (mut writes, mut bytes) = (Vec::new(), 0);
    for write in rows {
        let write = write?;
        bytes += write.encoded_bytes();
        writes.push(write);
        if bytes >= COMMIT_BYTES {
            (copy.lock_writer()?).commit(std::mem::take(&mut writes), Durability::Buffered)?;
            bytes = 0;
        }
    }
    copy.lock_writer()?.commit(writes, Durability::Buffered)?;
    copy.checkpoint_now(Effort::Routine)
}
