//! sled 0.34. Its `flush` does not reach the disk on Linux, so its file is synced after it.

use std::fs::File;
use std::path::Path;

use super::{CACHE_BYTES, CheckEntry, CheckValue, Durability, Key, Result, Store, Value};

pub struct Sled {
    db: sled::Db,
    file: File,
    durability: Durability,
}

impl Sled {
    pub fn open(folder: &Path, durability: Durability) -> Result<Self> {
        let db = sled::Config::new()
            .path(folder)
            .cache_capacity(CACHE_BYTES as u64)
            .open()?;
        let file = File::open(folder.join("db"))?;
        Ok(Self {
            db,
            file,
            durability,
        })
    }

    fn end_write(&self) -> Result {
        match self.durability {
            Durability::Synced => self.sync(),
            Durability::Buffered => Ok(()),
        }
    }
}

impl Store for Sled {
    fn put(&self, key: &Key, value: &Value) -> Result {
        self.db.insert(key, &value[..])?;
        self.end_write()
    }

    fn put_batch(&self, entries: &[(Key, Value)]) -> Result {
        let mut batch = sled::Batch::default();
        for (key, value) in entries {
            batch.insert(&key[..], &value[..]);
        }
        self.db.apply_batch(batch)?;
        self.end_write()
    }

    fn sync(&self) -> Result {
        self.db.flush()?;
        Ok(self.file.sync_data()?)
    }

    fn get(&self, key: &Key, check: CheckValue) -> Result {
        check(self.db.get(key)?.as_deref())
    }

    fn scan(&self, first: &Key, count: usize, check: CheckEntry) -> Result {
        self.db
            .range(&first[..]..)
            .take(count)
            .try_for_each(|entry| {
                let (key, value) = entry?;
                check(&key, &value)
            })
    }
}
