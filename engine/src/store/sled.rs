//! sled 0.34 as the store.
//!
//! sled has no snapshots. Before a checkpoint changes rows, their old cells go into an *undo*
//! layer that all older views can reach. A view reads sled first and the undo layers second, so a
//! change that it could see in sled is always undone.
//!
//! On Linux sled's `flush` syncs no file sizes and no names, so a checkpoint syncs them itself.

use std::collections::BTreeMap;
use std::fs;
use std::io;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::{Path, PathBuf};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use parking_lot::Mutex;
use quorate_wal::disk::{Access, Disk};
use tempfile::TempDir;

use super::{Mode, Store, StoreView, Tuning};
use crate::rows::{Bytes, Cell, Direction, Merge, Row, Span};
use crate::{Error, Result};

struct Sled {
    view: Mutex<SledView>,
    /// sled cannot go on after a failed write.
    failure: OnceLock<Error>,
}

struct Tree {
    db: DbGuard,
    folder: PathBuf,
    /// Dropped after `db`.
    _unlock_wait: UnlockWait,
    _copy: Option<TempDir>,
}

#[derive(Clone)]
struct SledView {
    tree: Arc<Tree>,
    undo: Arc<Undo>,
}

/// Empty until the next checkpoint fills it with the old cells, and with a link to its successor.
#[derive(Default)]
struct Undo(OnceLock<(OldCells, Arc<Undo>)>);

type OldCells = BTreeMap<Bytes, Option<Cell>>;

pub(super) fn open(folder: &Path, mode: Mode, tuning: Tuning) -> Result<Box<dyn Store>> {
    if mode != Mode::Create {
        // Without these sled would start afresh.
        for name in ["conf", "db"] {
            Disk::os().open_expected(&folder.join(name), Access::Read)?;
        }
    }
    // sled writes whenever it opens.
    let copy = (mode == Mode::Read).then(|| copy_of(folder)).transpose();
    let copy = copy.map_err(|error| Error::io("make a temporary copy of", folder, error))?;
    let path = copy.as_ref().map_or(folder, TempDir::path);
    let config = sled::Config::new()
        .path(path)
        .cache_capacity(tuning.cache_bytes.max(1 << 20))
        .flush_every_ms(None);
    let unlock_wait = UnlockWait(path.join("db"));
    let tree = Arc::new(Tree {
        db: DbGuard(Some(catch_panics("open", folder, move || config.open())?)),
        folder: folder.into(),
        _unlock_wait: unlock_wait,
        _copy: copy,
    });
    if mode != Mode::Read {
        tree.sync()?;
    }
    let undo = Arc::default();
    Ok(Box::new(Sled {
        view: Mutex::new(SledView { tree, undo }),
        failure: OnceLock::new(),
    }))
}

impl Store for Sled {
    fn view(&self) -> Arc<dyn StoreView> {
        Arc::new(self.view.lock().clone())
    }

    fn ingest(&self, rows: &mut dyn Iterator<Item = Result<Row>>) -> Result<()> {
        if let Some(failure) = self.failure.get() {
            return Err(failure.clone());
        }
        let SledView { tree, undo } = self.view.lock().clone();
        let (mut batch, mut old_cells) = (sled::Batch::default(), BTreeMap::new());
        for row in rows {
            let (key, cell) = row?;
            match cell {
                Some(cell) => batch.insert(&*key, &*cell.0),
                None => batch.remove(&*key),
            }
            let old = tree.get(&key)?;
            old_cells.insert(key, old);
        }
        debug_assert!(
            undo.0.get().is_none(),
            "each checkpoint fills an undo layer of its own"
        );
        let (_, next) = undo.0.get_or_init(|| (old_cells, Arc::default()));
        catch_panics("write to", &tree.folder, || tree.db.apply_batch(batch))
            .and_then(|()| tree.sync())
            .map_err(|error| self.failure.get_or_init(|| error).clone())?;
        self.view.lock().undo = next.clone();
        Ok(())
    }

    fn roll_back(&self) -> bool {
        self.failure.get().is_none()
    }
}

impl Tree {
    fn get(&self, key: &[u8]) -> Result<Option<Cell>> {
        let found = catch_panics("read", &self.folder, || self.db.get(key))?;
        Ok(found.map(|cell| Cell(cell[..].into())))
    }

    fn sync(&self) -> Result<()> {
        catch_panics("write to", &self.folder, || self.db.flush())?;
        let disk = Disk::os();
        for folder in [&self.folder.join("blobs"), &self.folder] {
            for name in disk.list(folder)?.iter().filter(|name| *name != "blobs") {
                match disk.open(&folder.join(name), Access::Write) {
                    Err(error) if error.is_not_found() => {}
                    file => file?.sync()?,
                }
            }
            disk.sync_folder(folder)?;
        }
        Ok(())
    }
}

impl SledView {
    /// Oldest first.
    fn undo_layers(&self) -> impl Iterator<Item = &OldCells> {
        std::iter::successors(self.undo.0.get(), |(_, next)| next.0.get()).map(|(cells, _)| cells)
    }

    fn first(&self, span: &Span, direction: Direction) -> Result<Option<Row>> {
        if span.is_empty() {
            return Ok(None);
        }
        let stored = catch_panics("read", &self.tree.folder, || {
            let mut rows = self.tree.db.range(&*span.start..&*span.end);
            direction.next(&mut rows).transpose()
        })?;
        let stored = stored.map(|(key, cell)| (key[..].into(), Some(Cell(cell[..].into()))));
        let undone = self.undo_layers().filter_map(|cells| {
            let (key, cell) =
                direction.next(&mut cells.range::<Bytes, _>(&span.start..&span.end))?;
            Some((key.clone(), cell.clone()))
        });
        let rows = undone.chain(stored);
        Ok(rows.min_by(|(left, _), (right, _)| direction.compare(left, right)))
    }
}

impl StoreView for SledView {
    fn get(&self, key: &[u8], _hash: u64) -> Result<Option<Cell>> {
        let stored = self.tree.get(key)?;
        let undone = self.undo_layers().find_map(|cells| cells.get(key));
        Ok(undone.cloned().unwrap_or(stored))
    }

    fn scan(&self, span: &Span, merge: &mut Merge) {
        let (view, mut rest, direction) = (self.clone(), span.clone(), merge.direction());
        merge.push(Box::new(std::iter::from_fn(move || {
            let row = view.first(&rest, direction).transpose()?;
            match &row {
                Ok((key, _)) => rest.pass(key, direction),
                Err(_) => rest.end = rest.start.clone(),
            }
            Some(row)
        })));
    }
}

impl Drop for Undo {
    // A long-lived view may leave a chain that is too long to drop by recursion.
    fn drop(&mut self) {
        let mut next = self.0.take();
        while let Some(mut undo) = next.and_then(|(_, undo)| Arc::into_inner(undo)) {
            next = undo.0.take();
        }
    }
}

/// Catches the panic with which sled closes if its last sync fails.
struct DbGuard(Option<sled::Db>);

impl std::ops::Deref for DbGuard {
    type Target = sled::Db;

    fn deref(&self) -> &sled::Db {
        self.0.as_ref().expect("the database is taken only on drop")
    }
}

impl Drop for DbGuard {
    fn drop(&mut self) {
        let _ = catch_unwind(AssertUnwindSafe(|| drop(self.0.take())));
    }
}

/// Waits, when dropped, until sled's own threads have released its lock on this file, so that the
/// database can be reopened at once.
struct UnlockWait(PathBuf);

impl Drop for UnlockWait {
    fn drop(&mut self) {
        for _ in 0..2000 {
            match Disk::os().lock(&self.0, Access::Read) {
                Ok(None) => std::thread::sleep(Duration::from_millis(1)),
                _ => return,
            }
        }
    }
}

/// Runs a call to sled, which panics on some damaged files.
fn catch_panics<T>(
    action: &str,
    folder: &Path,
    call: impl FnOnce() -> sled::Result<T>,
) -> Result<T> {
    match catch_unwind(AssertUnwindSafe(call)) {
        Ok(Ok(result)) => Ok(result),
        Ok(Err(sled::Error::Io(source))) => Err(Error::io(action, folder, source)),
        Ok(Err(error)) => Err(Error::damaged(folder, None, error)),
        Err(_) => Err(Error::damaged(folder, None, "sled cannot read it")),
    }
}

fn copy_of(folder: &Path) -> io::Result<TempDir> {
    let copy = tempfile::tempdir()?;
    fs::create_dir(copy.path().join("blobs"))?;
    for within in ["", "blobs"]
        .into_iter()
        .filter(|name| folder.join(name).exists())
    {
        for entry in fs::read_dir(folder.join(within))? {
            let entry = entry?;
            if entry.file_type()?.is_file() {
                let mut target =
                    fs::File::create(copy.path().join(within).join(entry.file_name()))?;
                io::copy(&mut fs::File::open(entry.path())?, &mut target)?;
            }
        }
    }
    Ok(copy)
}
