//! Reads lsm-tree's files without trusting or changing them.
//!
//! lsm-tree does not verify its manifest, and allocates for a table's list of contents before
//! verifying it. Both are checked here first. The layouts are those of the pinned version:
//!
//! ```text
//! current      manifest number (u64) | XXH3 of the manifest (u128) | 0
//! vN, tables   sections | contents | "SFA!" 1 0 | XXH3 of contents (u128) | offset, length (u64)
//! ```

use std::io::Cursor;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use lsm_tree::{Cache, Checksum, DescriptorTable, Table};
use quorate_wal::disk::{Access, Disk, File};
use xxhash_rust::xxh3::{Xxh3, xxh3_128};

use super::error::lsm_error;
use super::reader::Reader;
use super::runs::Runs;
use crate::store::Tuning;
use crate::{Error, Result};

const TRAILER_BYTES: u64 = 38;
const MAX_CONTENTS_BYTES: u64 = 4096;
const MAX_OPEN_TABLES: usize = 200;

/// The runs of tables, newest first.
pub(super) struct Manifest(pub Vec<Vec<ManifestEntry>>);

#[derive(Clone, Copy)]
pub(super) struct ManifestEntry {
    pub id: u64,
    pub checksum: u128,
}

impl Manifest {
    pub(super) fn read(folder: &Path) -> Result<Self> {
        let current = open(&folder.join("current"))?.read_all()?;
        let id = take(&mut &current[..]).map_or(0, u64::from_le_bytes);
        let file = open(&manifest_path(folder, id))?;
        let bytes = file.read_all()?;
        if current != current_for(id, &bytes) {
            let what = "it does not match the checksum in the file `current`";
            return Err(Error::damaged(file.path(), None, what));
        }
        let undecodable = || Error::damaged(file.path(), None, "it cannot be decoded");
        Self::decode(&bytes).ok_or_else(undecodable)
    }

    fn decode(bytes: &[u8]) -> Option<Self> {
        let sections = sfa::Reader::from_reader(&mut Cursor::new(bytes)).ok()?;
        let bytes = &mut bytes.get(sections.toc().section(b"tables")?.pos() as usize..)?;
        let mut runs = Vec::new();
        for _level in 0..u8::from_le_bytes(take(bytes)?) {
            for _run in 0..u8::from_le_bytes(take(bytes)?) {
                let tables = (0..u32::from_le_bytes(take(bytes)?)).map(|_| {
                    let id = u64::from_le_bytes(take(bytes)?);
                    let [_checksum_kind] = take(bytes)?;
                    let checksum = u128::from_le_bytes(take(bytes)?);
                    let _sequence_offset: [u8; 8] = take(bytes)?;
                    Some(ManifestEntry { id, checksum })
                });
                runs.push(tables.collect::<Option<_>>()?);
            }
        }
        Some(Self(runs))
    }

    pub(super) fn tables(&self) -> impl Iterator<Item = ManifestEntry> {
        self.0.iter().flatten().copied()
    }
}

/// Points `current` at manifest `id`, if a failed write left it pointing at another.
pub(super) fn make_current(folder: &Path, id: u64) -> Result<()> {
    let path = folder.join("current");
    let wanted = current_for(id, &open(&manifest_path(folder, id))?.read_all()?);
    if open(&path)?.read_all()? == wanted {
        return Ok(Disk::os().sync_folder(folder)?);
    }
    Ok(Disk::os().replace(&path, &wanted)?)
}

/// Removes the temporary copies of `current` that a crash left behind.
pub(super) fn remove_temporary_files(folder: &Path) -> Result<()> {
    for name in Disk::os().list(folder)? {
        if name.starts_with(".tmp") {
            Disk::os().remove(&folder.join(name))?;
        }
    }
    Ok(())
}

/// Verifies a table's list of contents.
pub(super) fn check_contents(folder: &Path, id: u64) -> Result<()> {
    let file = open(&table_path(folder, id))?;
    let size = file.size()?;
    let start = size.saturating_sub(MAX_CONTENTS_BYTES + TRAILER_BYTES);
    let mut tail = vec![0; (size - start) as usize];
    file.read_at(start, &mut tail)?;
    let verify = || {
        let (before, trailer) = tail.split_at(tail.len().checked_sub(TRAILER_BYTES as usize)?);
        let trailer = &mut trailer.strip_prefix(b"SFA!\x01\x00")?;
        let checksum = u128::from_le_bytes(take(trailer)?);
        let offset = u64::from_le_bytes(take(trailer)?).checked_sub(start)?;
        (xxh3_128(before.get(offset as usize..)?) == checksum).then_some(())
    };
    let offset = Some(size.saturating_sub(TRAILER_BYTES));
    verify().ok_or_else(|| Error::damaged(file.path(), offset, "its contents list is unreadable"))
}

/// Verifies every byte of a table.
pub(super) fn check_whole(folder: &Path, table: ManifestEntry) -> Result<()> {
    let file = open(&table_path(folder, table.id))?;
    let (size, mut hasher, mut buffer) = (file.size()?, Xxh3::new(), vec![0; 1 << 18]);
    for offset in (0..size).step_by(buffer.len()) {
        buffer.truncate((size - offset).min(1 << 18) as usize);
        file.read_at(offset, &mut buffer)?;
        hasher.update(&buffer);
    }
    if hasher.digest128() != table.checksum {
        return Err(Error::damaged(
            file.path(),
            None,
            "its checksum does not match",
        ));
    }
    Ok(())
}

pub(super) fn table_path(folder: &Path, id: u64) -> PathBuf {
    folder.join("tables").join(id.to_string())
}

pub(super) fn table_ids(folder: &Path) -> Result<Vec<u64>> {
    let names = Disk::os().list(&folder.join("tables"))?;
    Ok(names.iter().filter_map(|name| name.parse().ok()).collect())
}

/// Opens tables read-only, without opening the tree.
pub(super) struct Opener {
    folder: PathBuf,
    pub cache: Arc<Cache>,
    pub descriptors: Arc<DescriptorTable>,
}

impl Opener {
    pub(super) fn new(folder: &Path, tuning: Tuning) -> Self {
        Self {
            folder: folder.into(),
            cache: Arc::new(Cache::with_capacity_bytes(tuning.cache_bytes)),
            descriptors: Arc::new(DescriptorTable::new(MAX_OPEN_TABLES)),
        }
    }

    pub(super) fn open(&self, table: ManifestEntry) -> Result<Table> {
        check_contents(&self.folder, table.id)?;
        let path = table_path(&self.folder, table.id);
        let checksum = Checksum::from_raw(table.checksum);
        let (cache, descriptors) = (self.cache.clone(), Some(self.descriptors.clone()));
        let opened = Table::recover(
            path.clone(),
            checksum,
            0,
            0,
            cache,
            descriptors,
            false,
            false,
        )
        .map_err(|error| lsm_error("read", &path, error))?;
        if opened.id() != table.id {
            return Err(Error::damaged(path, None, "it holds another table"));
        }
        Ok(opened)
    }

    pub(super) fn open_all(&self, manifest: &Manifest) -> Result<Runs> {
        let reader = |table| Ok(Reader::new(self.open(table)?, 0, &self.descriptors));
        let run = |run: &Vec<ManifestEntry>| run.iter().copied().map(reader).collect();
        manifest.0.iter().map(run).collect::<Result<_>>().map(Runs)
    }

    /// Finds the file behind an error of lsm-tree's `open`, which names none.
    pub(super) fn locate_error(&self, error: lsm_tree::Error) -> Error {
        let found = Manifest::read(&self.folder).map(|manifest| self.open_all(&manifest));
        match found {
            Ok(Err(precise)) => precise,
            _ => lsm_error("open", &self.folder, error),
        }
    }
}

fn open(path: &Path) -> Result<File> {
    Ok(Disk::os().open_expected(path, Access::Read)?)
}

fn manifest_path(folder: &Path, id: u64) -> PathBuf {
    folder.join(format!("v{id}"))
}

fn current_for(id: u64, manifest: &[u8]) -> Vec<u8> {
    [
        &id.to_le_bytes()[..],
        &xxh3_128(manifest).to_le_bytes(),
        &[0],
    ]
    .concat()
}

fn take<const N: usize>(bytes: &mut &[u8]) -> Option<[u8; N]> {
    bytes.split_off(..N)?.try_into().ok()
}
