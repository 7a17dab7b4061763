//! Quorate, with its defaults.

use std::path::Path;

use quorate::{Batch, Config, Db};

use super::{CACHE_BYTES, CheckEntry, CheckValue, Durability, Key, Result, Store, Value};

pub struct Quorate(Db);

impl Quorate {
    pub fn open(folder: &Path, durability: Durability) -> Result<Self> {
        let durability = match durability {
            Durability::Synced => quorate::Durability::Synced,
            Durability::Buffered => quorate::Durability::Buffered,
        };
        let config = Config::new()
            .path(folder)
            .cache_capacity(CACHE_BYTES as u64);
        Ok(Self(config.durability(durability).open()?))
    }
}

impl Store for Quorate {
    fn put(&self, key: &Key, value: &Value) -> Result {
        Ok(self.0.insert(key, value)?)
    }

    fn put_batch(&self, entries: &[(Key, Value)]) -> Result {
        let mut batch = Batch::new();
        for (key, value) in entries {
            batch.insert(key, value);
        }
        Ok(self.0.apply_batch(batch)?)
    }

    fn sync(&self) -> Result {
        Ok(self.0.flush()?)
    }

    fn get(&self, key: &Key, check: CheckValue) -> Result {
        check(self.0.get(key)?.as_deref())
    }

    fn scan(&self, first: &Key, count: usize, check: CheckEntry) -> Result {
        self.0
            .range(&first[..]..)
            .take(count)
            .try_for_each(|entry| {
                let (key, value) = entry?;
                check(&key, &value)
            })
    }
}
