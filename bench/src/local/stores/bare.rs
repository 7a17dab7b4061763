//! The disk's own rate: a write into a file whose blocks are already written, then `fdatasync`.

use std::fs::File;
use std::io::Write;
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::sync::atomic::{AtomicU64, Ordering};

use super::{CheckValue, Key, Result, Store, Value};

const FILE_BYTES: u64 = 16 << 20;

pub struct Bare {
    file: File,
    written_bytes: AtomicU64,
}

impl Bare {
    pub fn open(folder: &Path) -> Result<Self> {
        let mut file = File::create(folder.join("log"))?;
        // Page by page: one large write would leave large pages in the cache, which sync slower.
        (0..FILE_BYTES / 4096 + 1).try_for_each(|_| file.write_all(&[0; 4096]))?;
        file.sync_all()?;
        Ok(Self {
            file,
            written_bytes: AtomicU64::new(0),
        })
    }
}

impl Store for Bare {
    fn put(&self, key: &Key, value: &Value) -> Result {
        let record = [&key[..], value].concat();
        let offset = self
            .written_bytes
            .fetch_add(record.len() as u64, Ordering::Relaxed);
        self.file.write_all_at(&record, offset % FILE_BYTES)?;
        self.sync()
    }

    fn put_batch(&self, entries: &[(Key, Value)]) -> Result {
        entries
            .iter()
            .try_for_each(|(key, value)| self.put(key, value))
    }

    fn sync(&self) -> Result {
        Ok(self.file.sync_data()?)
    }

    fn get(&self, _: &Key, _: CheckValue) -> Result {
        Err("a bare file has no index".into())
    }
}
