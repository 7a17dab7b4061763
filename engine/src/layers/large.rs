//! Key-value separation: large values are kept in value files, outside the store, so that
//! compactions move only pointers.
//!
//! A file is written by one checkpoint and never changed. It is a series of entries:
//!
//! ```text
//! CRC-32 of the rest (u32) | body length (u32) | value length (u32) | key length (u16)
//! | stored key | body: the value, as one LZ4 block if it is shorter that way       little-endian
//! ```
//!
//! A value file can also be a log segment that a checkpoint has *kept*. A pointer into one
//! addresses the value alone, and carries its checksum.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use quorate_wal::ClosedSegment;
use quorate_wal::disk::{Access, Disk, File};

use crate::rows::{Bytes, Pointer, Write};
use crate::{Error, Result, Value};

/// A value of this size or more goes into a value file.
pub(crate) const LARGE_BYTES: usize = 8 << 10;

/// Set in the id of a kept segment. Its name differs too, so that creating a value file can never
/// empty a segment that the log still needs.
pub(crate) const KEPT: u64 = 1 << 63;
const KEPT_SUFFIX: &str = ".log";

const HEADER_BYTES: usize = 14;

/// The value files that one view of the store may point into.
#[derive(Clone)]
pub(crate) struct ValueFiles {
    disk: Disk,
    folder: Arc<Path>,
    files: Arc<BTreeMap<u64, Arc<FileRef>>>,
}

/// A counted reference to a value file. Dropping the last one deletes the file, if it is retired.
struct FileRef {
    disk: Disk,
    path: PathBuf,
    retired: AtomicBool,
}

struct Header {
    body_bytes: usize,
    value_bytes: usize,
    key_bytes: usize,
}

impl ValueFiles {
    pub(crate) fn new(disk: &Disk, folder: &Path) -> Self {
        Self {
            disk: disk.clone(),
            folder: folder.into(),
            files: Arc::default(),
        }
    }

    /// The set of files `ids`. The others are retired, so nothing durable may point into them.
    pub(crate) fn replaced_by(&self, ids: impl Iterator<Item = u64>) -> Self {
        let file_ref = |id| {
            Arc::new(FileRef {
                disk: self.disk.clone(),
                path: self.path(id),
                retired: AtomicBool::new(false),
            })
        };
        let kept = |id| {
            (
                id,
                self.files.get(&id).cloned().unwrap_or_else(|| file_ref(id)),
            )
        };
        let files: Arc<BTreeMap<_, _>> = Arc::new(ids.map(kept).collect());
        for (_, file_ref) in self.files.iter().filter(|(id, _)| !files.contains_key(id)) {
            file_ref.retired.store(true, Ordering::Relaxed);
        }
        Self {
            files,
            ..self.clone()
        }
    }

    pub(crate) fn path(&self, id: u64) -> PathBuf {
        let suffix = if id & KEPT == 0 { "" } else { KEPT_SUFFIX };
        self.folder.join(format!("{}{suffix}", id & !KEPT))
    }

    pub(crate) fn id_of(name: &str) -> Option<u64> {
        match name.strip_suffix(KEPT_SUFFIX) {
            Some(number) => Some(number.parse::<u64>().ok()? | KEPT),
            None => name.parse().ok(),
        }
    }

    /// Makes `segment` the file `id`, and tells whether that worked.
    pub(crate) fn keep(&self, id: u64, segment: &ClosedSegment) -> bool {
        let kept = segment.keep_as(&self.disk, &self.path(id));
        kept.inspect_err(|_| self.discard(id)).is_ok()
    }

    /// Removes a file that nothing points into. If that fails, the next open removes it.
    pub(crate) fn discard(&self, id: u64) {
        let _ = self.disk.remove(&self.path(id));
    }

    pub(crate) fn check_size(&self, id: u64, size_bytes: u64) -> Result<()> {
        if self.disk.size(&self.path(id))? != size_bytes {
            let what = "the file is missing, or has the wrong size";
            return Err(Error::damaged(self.path(id), None, what));
        }
        Ok(())
    }

    /// Verifies the frames of a kept segment. Reading its values checks only their own bytes.
    pub(crate) fn check_frames(&self, id: u64) -> Result<()> {
        let path = self.path(id);
        if id & KEPT != 0
            && let Some(offset) = quorate_wal::read_kept(&self.disk, &path, |_| ())?
        {
            return Err(Error::damaged(path, Some(offset), "a frame is unreadable"));
        }
        Ok(())
    }

    pub(crate) fn read(&self, key: &[u8], pointer: Pointer) -> Result<Value> {
        if let Some(checksum) = pointer.checksum {
            let value = self.read_bytes(pointer)?;
            return match bare_checksum(key, &value) == checksum {
                true => Ok(Value::after(0, value)),
                false => Err(self.mismatch(pointer)),
            };
        }
        let (header, entry) = self.read_entry(key, pointer)?;
        let body = entry.slice(HEADER_BYTES + key.len()..);
        if header.body_bytes == header.value_bytes {
            return Ok(Value::after(0, body));
        }
        let mut value = Bytes::builder(header.value_bytes);
        match lz4_flex::decompress_into(&body, &mut value) {
            Ok(length) if length == header.value_bytes => Ok(Value::after(0, value.freeze())),
            _ => Err(self.damaged(pointer, "a value cannot be decompressed")),
        }
    }

    fn read_bytes(&self, pointer: Pointer) -> Result<Bytes> {
        let file = (self.disk).open_expected(&self.path(pointer.file), Access::Read)?;
        let mut bytes = Bytes::builder(pointer.length as usize);
        file.read_at(pointer.offset, &mut bytes)?;
        Ok(bytes.freeze())
    }

    fn read_entry(&self, key: &[u8], pointer: Pointer) -> Result<(Header, Bytes)> {
        let entry = self.read_bytes(pointer)?;
        let header = Header::decode(&entry).filter(|header| {
            header.entry_bytes() == entry.len()
                && entry[..4] == crc32fast::hash(&entry[4..]).to_le_bytes()
                && entry[HEADER_BYTES..][..header.key_bytes] == *key
        });
        Ok((header.ok_or_else(|| self.mismatch(pointer))?, entry))
    }

    /// The keys that may point into a file. Damage makes the list wrong or short.
    pub(crate) fn keys(&self, id: u64) -> Result<BTreeSet<Bytes>> {
        let mut keys = BTreeSet::new();
        if id & KEPT != 0 {
            quorate_wal::read_kept(&self.disk, &self.path(id), |record| {
                let writes = Write::decode_all(record).unwrap_or_default();
                keys.extend(
                    writes
                        .iter()
                        .flat_map(large_put)
                        .map(|(key, _)| key.clone()),
                );
            })?;
            return Ok(keys);
        }
        let file = self.disk.open_expected(&self.path(id), Access::Read)?;
        let (size, mut offset, mut bytes) = (file.size()?, 0, [0; HEADER_BYTES]);
        while offset < size {
            file.read_at(offset, &mut bytes)?;
            let Some(header) = Header::decode(&bytes).filter(|header| header.key_bytes > 0) else {
                break;
            };
            let mut key = vec![0; header.key_bytes];
            file.read_at(offset + HEADER_BYTES as u64, &mut key)?;
            keys.insert(key.into());
            offset += header.entry_bytes() as u64;
        }
        Ok(keys)
    }

    /// A writer of the file `id`, which it creates when it is first given a value.
    pub(crate) fn writer(&self, id: u64, compress: bool) -> ValueWriter {
        ValueWriter {
            files: self.clone(),
            id,
            compress,
            file: None,
            size: 0,
        }
    }

    fn mismatch(&self, pointer: Pointer) -> Error {
        self.damaged(pointer, "a value's checksum does not match")
    }

    fn damaged(&self, pointer: Pointer, what: &str) -> Error {
        Error::damaged(self.path(pointer.file), Some(pointer.offset), what)
    }
}

/// The key and value, if `write` puts a large one.
pub(crate) fn large_put(write: &Write) -> Option<(&Bytes, &[u8])> {
    match write {
        Write::Key(key, Some(cell)) if cell.body().len() >= LARGE_BYTES => Some((key, cell.body())),
        _ => None,
    }
}

/// The checksum in a pointer into a kept segment.
pub(crate) fn bare_checksum(key: &[u8], value: &[u8]) -> u32 {
    let mut hasher = crc32fast::Hasher::new();
    hasher.update(key);
    hasher.update(value);
    hasher.finalize()
}

impl Drop for FileRef {
    fn drop(&mut self) {
        if *self.retired.get_mut() {
            // If this fails, the next open removes the file.
            let _ = self.disk.remove(&self.path);
        }
    }
}

impl Header {
    fn decode(entry: &[u8]) -> Option<Self> {
        let length = |at: usize| Some(u32::from_le_bytes(*entry.get(at..)?.first_chunk()?));
        Some(Self {
            body_bytes: length(4)? as usize,
            value_bytes: length(8)? as usize,
            key_bytes: u16::from_le_bytes(*entry.get(12..)?.first_chunk()?).into(),
        })
    }

    fn entry_bytes(&self) -> usize {
        (HEADER_BYTES + self.key_bytes).saturating_add(self.body_bytes)
    }
}

pub(crate) struct ValueWriter {
    files: ValueFiles,
    id: u64,
    compress: bool,
    file: Option<File>,
    size: u64,
}

impl ValueWriter {
    pub(crate) fn write(&mut self, key: &[u8], value: &[u8]) -> Result<Pointer> {
        debug_assert!(
            key.len() <= u16::MAX.into(),
            "the limits on keys fit the entry's header"
        );
        let compressed = self.compress.then(|| lz4_flex::compress(value));
        let compressed = compressed
            .as_deref()
            .filter(|body| body.len() < value.len());
        let body = compressed.unwrap_or(value);
        let lengths = [body.len(), value.len()].map(|length| (length as u32).to_le_bytes());
        let key_length = (key.len() as u16).to_le_bytes();
        let mut front = [&[0; 4], lengths.as_flattened(), &key_length, key].concat();
        let mut hasher = crc32fast::Hasher::new();
        hasher.update(&front[4..]);
        hasher.update(body);
        front[..4].copy_from_slice(&hasher.finalize().to_le_bytes());
        self.append(&[&front, body])
    }

    /// Copies an entry from an older file.
    pub(crate) fn copy(&mut self, key: &[u8], from: Pointer) -> Result<Pointer> {
        if from.checksum.is_some() {
            return self.write(key, &self.files.read(key, from)?);
        }
        let (_, entry) = self.files.read_entry(key, from)?;
        self.append(&[&entry])
    }

    /// Makes the file durable, and returns its size.
    pub(crate) fn finish(&mut self) -> Result<u64> {
        if let Some(file) = self.file.take() {
            file.sync()?;
            self.files.disk.sync_folder(&self.files.folder)?;
        }
        Ok(self.size)
    }

    fn append(&mut self, parts: &[&[u8]]) -> Result<Pointer> {
        let file = match &mut self.file {
            Some(file) => file,
            none => none.insert((self.files.disk).open(&self.files.path(self.id), Access::Create)?),
        };
        let offset = self.size;
        for part in parts {
            file.write_at(self.size, part)?;
            self.size += part.len() as u64;
        }
        let (file, length) = (self.id, (self.size - offset) as u32);
        Ok(Pointer {
            file,
            offset,
            length,
            checksum: None,
        })
    }
}
