//! One interface over all the stores. Each gets the same cache and the same durability.

mod bare;
mod fjall;
mod lmdb;
mod quorate;
mod redb;
mod rocksdb;
mod sled;

use std::path::Path;

use super::work::Value;
use crate::Result;
use crate::data::Key;

const CACHE_BYTES: usize = 256 << 20;

#[derive(Clone, Copy, PartialEq)]
pub enum Durability {
    /// A write survives a power cut once it returns.
    Synced,
    /// A write survives a power cut once `sync` returns.
    Buffered,
}

pub type CheckValue<'a> = &'a dyn Fn(Option<&[u8]>) -> Result;
pub type CheckEntry<'a> = &'a mut dyn FnMut(&[u8], &[u8]) -> Result;

/// Reads lend their bytes to a check, so that no store has to copy.
pub trait Store: Sync {
    fn put(&self, key: &Key, value: &Value) -> Result;
    fn put_batch(&self, entries: &[(Key, Value)]) -> Result;
    fn sync(&self) -> Result;
    fn get(&self, key: &Key, check: CheckValue) -> Result;

    fn scan(&self, _first: &Key, _count: usize, _check: CheckEntry) -> Result {
        Err("this store is no peer for scans".into())
    }
}

pub fn open(name: &str, folder: &Path, durability: Durability) -> Result<Box<dyn Store>> {
    Ok(match name {
        "quorate" => Box::new(quorate::Quorate::open(folder, durability)?),
        "bare" => Box::new(bare::Bare::open(folder)?),
        "fjall" => Box::new(fjall::Fjall::open(folder, durability)?),
        "lmdb" => Box::new(lmdb::Lmdb::open(folder, durability)?),
        "redb" => Box::new(redb::Redb::open(folder, durability)?),
        "rocksdb" => Box::new(rocksdb::RocksDb::open(folder, durability)?),
        "sled" => Box::new(sled::Sled::open(folder, durability)?),
        _ => return Err(format!("there is no store {name}").into()),
    })
}

pub fn check_installed(name: &str) -> Result {
    match name {
        "rocksdb" => rocksdb::Api::load().map(drop),
        _ => Ok(()),
    }
}
