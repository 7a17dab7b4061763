//! fjall, with its defaults.

use std::path::Path;

use fjall::{Database, Keyspace, KeyspaceCreateOptions, PersistMode};

use super::{CACHE_BYTES, CheckEntry, CheckValue, Durability, Key, Result, Store, Value};

pub struct Fjall {
    keyspace: Keyspace,
    db: Database,
    durability: Durability,
}

impl Fjall {
    pub fn open(folder: &Path, durability: Durability) -> Result<Self> {
        let db = Database::builder(folder)
            .cache_size(CACHE_BYTES as u64)
            .open()?;
        let keyspace = db.keyspace("default", KeyspaceCreateOptions::default)?;
        Ok(Self {
            keyspace,
            db,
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

impl Store for Fjall {
    fn put(&self, key: &Key, value: &Value) -> Result {
        self.keyspace.insert(&key[..], &value[..])?;
        self.end_write()
    }

    fn put_batch(&self, entries: &[(Key, Value)]) -> Result {
        let mut batch = self.db.batch();
        for (key, value) in entries {
            batch.insert(&self.keyspace, &key[..], &value[..]);
        }
        batch.commit()?;
        self.end_write()
    }

    fn sync(&self) -> Result {
        Ok(self.db.persist(PersistMode::SyncData)?)
    }

    fn get(&self, key: &Key, check: CheckValue) -> Result {
        check(self.keyspace.get(key)?.as_deref())
    }

    fn scan(&self, first: &Key, count: usize, check: CheckEntry) -> Result {
        self.keyspace
            .range(&first[..]..)
            .take(count)
            .try_for_each(|entry| {
                let (key, value) = entry.into_inner()?;
                check(&key, &value)
            })
    }
}
