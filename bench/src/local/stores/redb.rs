//! redb, with keys and values of fixed width, which it stores best.

use std::path::Path;

use redb::{Database, ReadableDatabase, ReadableTable, TableDefinition};

use super::{CACHE_BYTES, CheckValue, Durability, Key, Result, Store, Value};

const TABLE: TableDefinition<&Key, &Value> = TableDefinition::new("default");

pub struct Redb {
    db: Database,
    durability: redb::Durability,
}

impl Redb {
    pub fn open(folder: &Path, durability: Durability) -> Result<Self> {
        let db = Database::builder()
            .set_cache_size(CACHE_BYTES)
            .create(folder.join("db"))?;
        let durability = match durability {
            Durability::Synced => redb::Durability::Immediate,
            Durability::Buffered => redb::Durability::None,
        };
        Ok(Self { db, durability })
    }
}

impl Store for Redb {
    fn put(&self, key: &Key, value: &Value) -> Result {
        self.put_batch(&[(*key, *value)])
    }

    fn put_batch(&self, entries: &[(Key, Value)]) -> Result {
        let mut transaction = self.db.begin_write()?;
        transaction.set_durability(self.durability)?;
        let mut table = transaction.open_table(TABLE)?;
        for (key, value) in entries {
            table.insert(key, value)?;
        }
        drop(table);
        Ok(transaction.commit()?)
    }

    fn sync(&self) -> Result {
        Ok(self.db.begin_write()?.commit()?)
    }

    fn get(&self, key: &Key, check: CheckValue) -> Result {
        let table = self.db.begin_read()?.open_table(TABLE)?;
        let found = table.get(key)?;
        check(found.as_ref().map(|guard| &guard.value()[..]))
    }
}
