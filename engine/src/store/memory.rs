//! A store that keeps all rows in memory, and rewrites one checksummed file at each checkpoint.
//! It does all its I/O through the file-system seam, so every step of it can be made to fail.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use parking_lot::Mutex;
use quorate_wal::disk::Disk;

use super::{Mode, Store, StoreView};
use crate::rows::{Bytes, Cell, Direction, Merge, Row, Span, Write};
use crate::{Error, Result};

const MAGIC: &[u8; 8] = b"QuorRows";

struct Memory {
    disk: Disk,
    path: PathBuf,
    rows: Mutex<Rows>,
}

/// Ascending by key.
#[derive(Clone, Default)]
pub(super) struct Rows(Arc<[(Bytes, Cell)]>);

pub(super) fn open(disk: &Disk, folder: &Path, mode: Mode) -> Result<Box<dyn Store>> {
    let path = folder.join("rows");
    match mode {
        Mode::Create => disk.write_checksummed(&path, MAGIC, &[])?,
        Mode::Write => disk.sync_folder(folder)?,
        Mode::Read => {}
    }
    let row = |write| match write {
        Write::Key(key, Some(cell)) => Some((key, cell)),
        _ => None,
    };
    let rows = Write::decode_all(&disk.read_checksummed(&path, MAGIC)?)
        .and_then(|writes| writes.into_iter().map(row).collect())
        .ok_or_else(|| Error::damaged(&path, None, "its rows cannot be decoded"))?;
    Ok(Box::new(Memory {
        disk: disk.clone(),
        path,
        rows: Mutex::new(Rows(rows)),
    }))
}

impl Memory {
    fn save(&self, rows: &Rows) -> Result<()> {
        let mut bytes = Vec::new();
        for (key, cell) in rows.0.iter() {
            Write::Key(key.clone(), Some(cell.clone())).encode(&mut bytes);
        }
        Ok(self.disk.write_checksummed(&self.path, MAGIC, &bytes)?)
    }
}

impl Store for Memory {
    fn view(&self) -> Arc<dyn StoreView> {
        Arc::new(self.rows.lock().clone())
    }

    fn ingest(&self, rows: &mut dyn Iterator<Item = Result<Row>>) -> Result<()> {
        let old = self.rows.lock().clone();
        let mut old = old.0.iter().cloned().peekable();
        let mut merged = Vec::new();
        for row in rows {
            let (key, cell) = row?;
            merged.extend(std::iter::from_fn(|| old.next_if(|(old, _)| *old < key)));
            old.next_if(|(old, _)| *old == key);
            merged.extend(cell.map(|cell| (key, cell)));
        }
        let merged = Rows(merged.into_iter().chain(old).collect());
        self.save(&merged)?;
        *self.rows.lock() = merged;
        Ok(())
    }

    fn roll_back(&self) -> bool {
        self.save(&self.rows.lock()).is_ok()
    }
}

impl Rows {
    fn first_from(&self, key: &[u8]) -> usize {
        self.0.partition_point(|(stored, _)| **stored < *key)
    }
}

impl StoreView for Rows {
    fn get(&self, key: &[u8], _hash: u64) -> Result<Option<Cell>> {
        let row = self.0.get(self.first_from(key));
        let row = row.filter(|(stored, _)| **stored == *key);
        Ok(row.map(|(_, cell)| cell.clone()))
    }

    fn scan(&self, span: &Span, merge: &mut Merge) {
        let rows = self.0.clone();
        let indexes = self.first_from(&span.start)..self.first_from(&span.end);
        let found = indexes.map(move |index| {
            let (key, cell) = rows[index].clone();
            Ok((key, Some(cell)))
        });
        merge.push(match merge.direction() {
            Direction::Forward => Box::new(found),
            Direction::Backward => Box::new(found.rev()),
        });
    }
}
