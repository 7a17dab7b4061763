//! LMDB through heed. It has no cache of its own: it maps its file.

use std::path::Path;

use heed::types::Bytes;
use heed::{CommitOrAbort, Database, Env, EnvFlags, EnvOpenOptions};

use super::{CheckValue, Durability, Key, Result, Store, Value};

pub struct Lmdb {
    env: Env,
    table: Database<'static, Bytes, Bytes>,
}

impl Lmdb {
    pub fn open(folder: &Path, durability: Durability) -> Result<Self> {
        let flags = match durability {
            Durability::Synced => EnvFlags::empty(),
            Durability::Buffered => EnvFlags::NO_SYNC | EnvFlags::WRITE_MAP,
        };
        // SAFETY: the folder is new, and no other process or handle touches the mapped file.
        let env = unsafe {
            EnvOpenOptions::new()
                .map_size(8 << 30)
                .flags(flags)
                .open(folder)?
        };
        let created = env.create_databases_and_commit(env.write_txn()?, |opener, transaction| {
            opener
                .create_database(transaction, None)
                .map(CommitOrAbort::<_, ()>::Commit)
        });
        let table = created?.unwrap_commit();
        Ok(Self { env, table })
    }
}

impl Store for Lmdb {
    fn put(&self, key: &Key, value: &Value) -> Result {
        self.put_batch(&[(*key, *value)])
    }

    fn put_batch(&self, entries: &[(Key, Value)]) -> Result {
        let mut transaction = self.env.write_txn()?;
        for (key, value) in entries {
            self.table.put(&mut transaction, key, value)?;
        }
        Ok(transaction.commit()?)
    }

    fn sync(&self) -> Result {
        Ok(self.env.force_sync()?)
    }

    fn get(&self, key: &Key, check: CheckValue) -> Result {
        let transaction = self.env.read_txn()?;
        check(self.table.get(&transaction, key)?)
    }
}
