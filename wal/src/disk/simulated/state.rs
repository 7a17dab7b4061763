//! What a simulated disk holds: the files as programs see them, and as a power cut would leave them.

use std::collections::BTreeMap;
use std::io;
use std::ops::Range;
use std::path::{Path, PathBuf};

const SECTOR_BYTES: usize = 512;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Entry {
    Folder,
    File(u64),
}

#[derive(Clone, Default)]
pub(super) struct Contents {
    /// What reads return: the page cache.
    pub visible: Vec<u8>,
    /// What a power cut is sure to leave.
    pub durable: Vec<u8>,
    /// The ranges of `visible` that the next sync writes.
    pub dirty: Vec<Range<usize>>,
}

/// Names within one folder that change together, as the two of a rename do.
type Renaming = Vec<(PathBuf, Option<Entry>)>;

#[derive(Clone, Default)]
pub(super) struct State {
    pub names: BTreeMap<PathBuf, Entry>,
    pub files: BTreeMap<u64, Contents>,
    durable_names: BTreeMap<PathBuf, Entry>,
    unsynced_names: Vec<Renaming>,
    files_created: u64,
}

impl Contents {
    pub(super) fn write(&mut self, offset: usize, bytes: &[u8]) {
        self.dirty.push(offset..offset + bytes.len());
        copy_into(&mut self.visible, offset, bytes);
    }

    pub(super) fn truncate(&mut self, size: usize) {
        self.dirty.push(size..self.visible.len().max(size));
        resize(&mut self.visible, size);
    }

    pub(super) fn sync(&mut self) {
        resize(&mut self.durable, self.visible.len());
        for range in std::mem::take(&mut self.dirty) {
            self.persist(range);
        }
    }

    fn persist(&mut self, range: Range<usize>) {
        let end = range.end.min(self.visible.len()).min(self.durable.len());
        let range = range.start.min(end)..end;
        self.durable[range.clone()].copy_from_slice(&self.visible[range]);
    }

    fn cut_power(&mut self, survives: &mut dyn FnMut() -> bool) {
        if survives() {
            resize(&mut self.durable, self.visible.len());
        }
        for range in std::mem::take(&mut self.dirty) {
            for sector in range.start / SECTOR_BYTES..range.end.div_ceil(SECTOR_BYTES) {
                if survives() {
                    self.persist(sector * SECTOR_BYTES..(sector + 1) * SECTOR_BYTES);
                }
            }
        }
        self.visible.clone_from(&self.durable);
    }
}

impl State {
    pub(super) fn entry(&self, path: &Path) -> io::Result<Entry> {
        match path.parent() {
            None => Ok(Entry::Folder),
            Some(_) => Ok(*self.names.get(path).ok_or(io::ErrorKind::NotFound)?),
        }
    }

    pub(super) fn create(&mut self, path: &Path, entry: Entry) -> io::Result<()> {
        self.entry(path.parent().unwrap_or(path))?;
        self.rename(vec![(path.into(), Some(entry))]);
        Ok(())
    }

    pub(super) fn create_file(&mut self, path: &Path) -> io::Result<u64> {
        self.files_created += 1;
        self.create(path, Entry::File(self.files_created))?;
        self.files.insert(self.files_created, Contents::default());
        Ok(self.files_created)
    }

    pub(super) fn rename(&mut self, renaming: Renaming) {
        apply(&mut self.names, &renaming);
        self.unsynced_names.push(renaming);
    }

    pub(super) fn sync_folder(&mut self, folder: &Path) {
        let within = |renaming: &mut Renaming| renaming[0].0.parent() == Some(folder);
        for renaming in self.unsynced_names.extract_if(.., within) {
            apply(&mut self.durable_names, &renaming);
        }
        if self.unsynced_names.is_empty() {
            self.forget_unnamed_files();
        }
    }

    /// Keeps what is synced, and each other change of a name, a size or a sector if it `survives`.
    pub(super) fn cut_power(&mut self, survives: &mut dyn FnMut() -> bool) {
        for renaming in std::mem::take(&mut self.unsynced_names) {
            if survives() {
                apply(&mut self.durable_names, &renaming);
            }
        }
        // Parents sort first, so what was in a lost folder is lost too.
        self.names.clear();
        for (path, entry) in std::mem::take(&mut self.durable_names) {
            if self.entry(path.parent().unwrap_or(&path)).is_ok() {
                self.names.insert(path, entry);
            }
        }
        self.durable_names.clone_from(&self.names);
        self.forget_unnamed_files();
        for contents in self.files.values_mut() {
            contents.cut_power(survives);
        }
    }

    fn forget_unnamed_files(&mut self) {
        let named = |file| self.names.values().any(|entry| *entry == Entry::File(file));
        self.files.retain(|&file, _| named(file));
    }
}

fn apply(names: &mut BTreeMap<PathBuf, Entry>, renaming: &Renaming) {
    for (path, entry) in renaming {
        match entry {
            Some(entry) => drop(names.insert(path.clone(), *entry)),
            None => names.retain(|name, _| !name.starts_with(path)),
        }
    }
}

fn copy_into(file: &mut Vec<u8>, offset: usize, bytes: &[u8]) {
    resize(file, file.len().max(offset + bytes.len()));
    file[offset..offset + bytes.len()].copy_from_slice(bytes);
}

fn resize(file: &mut Vec<u8>, size: usize) {
    crate::frame::pad_with_zeros(file, size);
    file.truncate(size);
}
