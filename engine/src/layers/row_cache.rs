//! The row cache: the newest cells of recently read keys, in front of all layers.
//!
//! Each shard is a ring of rows, oldest overwritten first, and a hash index into it. A row costs
//! its bytes and about twelve more, and a hit touches two or three cache lines.
//!
//! Commits [`update`](RowCache::update) the cache while readers are kept out of the memtable. A
//! reader that missed may fill in what it then read only if its shard saw no commit in between.

use std::ops::Range;

use parking_lot::RwLock;

use crate::rows::{Cell, Write};
use crate::store::hash;

const SHARDS: usize = 64;
/// The index takes an eighth of a shard: one entry for every 56 bytes of ring.
const BYTES_PER_BUCKET: usize = 512;
const MAX_ROW_BYTES: usize = 8 << 10;
/// A row starts with the lengths of its key and its cell, each a `u16`.
const ROW_HEADER_BYTES: usize = 4;
const _: () = assert!(MAX_ROW_BYTES <= u16::MAX as usize);
/// An index entry is 16 bits of the key's hash above the row's address. Zero is no row.
const ADDRESS_MASK: u64 = (1 << 48) - 1;

pub(crate) struct RowCache {
    shards: Box<[Padded]>,
}

#[repr(align(128))]
struct Padded(RwLock<Shard>);

/// Proof of a miss, which allows one fill.
pub(crate) struct Miss {
    commits: u64,
}

#[derive(Default)]
struct Shard {
    commits: u64,
    /// The address of the next row. Addresses only grow; modulo `ring_bytes` they index the ring.
    next_address: u64,
    ring_bytes: usize,
    /// Both are empty until the first fill.
    ring: Vec<u8>,
    buckets: Vec<[u64; 8]>,
    bucket_count: usize,
}

impl RowCache {
    pub(crate) fn new(capacity_bytes: u64) -> Self {
        let shard_bytes = (capacity_bytes / SHARDS as u64).min(1 << 30) as usize;
        let bucket_count = shard_bytes / BYTES_PER_BUCKET;
        let shard = |_| {
            Padded(RwLock::new(Shard {
                ring_bytes: bucket_count * (BYTES_PER_BUCKET - size_of::<[u64; 8]>()),
                bucket_count,
                ..Shard::default()
            }))
        };
        let shards = (0..SHARDS).map(shard).collect();
        Self { shards }
    }

    #[inline]
    pub(crate) fn get(&self, key: &[u8], hash: u64) -> Result<Cell, Miss> {
        let shard = self.shard(hash).read();
        match shard.find(key, hash) {
            Some((_, cell)) => Ok(Cell(shard.ring[cell].into())),
            None => Err(Miss {
                commits: shard.commits,
            }),
        }
    }

    pub(crate) fn fill(&self, miss: Miss, key: &[u8], hash: u64, cell: &Cell) {
        // A pointer is valid only with the layers that it came from, as garbage collection moves
        // values.
        if key.len() + cell.0.len() <= MAX_ROW_BYTES && cell.pointer().is_none() {
            let mut shard = self.shard(hash).write();
            if shard.commits == miss.commits && shard.find(key, hash).is_none() {
                shard.insert(key, hash, &cell.0);
            }
        }
    }

    pub(crate) fn update(&self, commit: &[Write]) {
        for write in commit {
            match write {
                Write::Key(key, cell) => {
                    // Shards are updated one at a time, so updating in place would show a part of a
                    // larger commit. Its keys are invalidated instead.
                    let cell = cell.as_ref().filter(|_| commit.len() == 1);
                    let hash = hash(key);
                    self.shard(hash).write().update(key, hash, cell);
                }
                Write::RemoveSpan(_) => {
                    self.shards.iter().for_each(|shard| shard.0.write().clear())
                }
            }
        }
    }

    #[inline]
    fn shard(&self, hash: u64) -> &RwLock<Shard> {
        &self.shards[(hash >> 32) as usize % SHARDS].0
    }
}

impl Shard {
    #[inline]
    fn bucket(&self, hash: u64) -> usize {
        ((u64::from(hash as u32) * self.bucket_count as u64) >> 32) as usize
    }

    /// The index of the key's entry within its bucket, and where in the ring its cell is.
    #[inline]
    fn find(&self, key: &[u8], hash: u64) -> Option<(usize, Range<usize>)> {
        let bucket = self.buckets.get(self.bucket(hash))?;
        for (index, &entry) in bucket.iter().enumerate() {
            let address = entry & ADDRESS_MASK;
            if (entry ^ hash) > ADDRESS_MASK
                || address + (self.ring_bytes as u64) < self.next_address
            {
                continue;
            }
            let start = (address % self.ring_bytes as u64) as usize;
            let &[a, b, c, d] = self.ring[start..].first_chunk()?;
            let key_start = start + ROW_HEADER_BYTES;
            let key_end = key_start + usize::from(u16::from_le_bytes([a, b]));
            if self.ring[key_start..key_end] == *key {
                return Some((
                    index,
                    key_end..key_end + usize::from(u16::from_le_bytes([c, d])),
                ));
            }
        }
        None
    }

    fn insert(&mut self, key: &[u8], hash: u64, cell: &[u8]) {
        let (length, lap) = (
            ROW_HEADER_BYTES + key.len() + cell.len(),
            self.ring_bytes as u64,
        );
        if length > self.ring_bytes / 4 {
            return;
        }
        if self.buckets.is_empty() || self.next_address + 2 * lap > ADDRESS_MASK {
            // Zeroed pages cost nothing until they are touched.
            self.ring = vec![0; self.ring_bytes];
            self.buckets = vec![[0; 8]; self.bucket_count];
            // Start one lap ahead, so that the address 0 of an empty entry always counts as
            // overwritten.
            self.next_address = lap;
        }
        if self.next_address % lap + length as u64 > lap {
            self.next_address = self.next_address.next_multiple_of(lap);
        }
        let row = &mut self.ring[(self.next_address % lap) as usize..][..length];
        row[..2].copy_from_slice(&(key.len() as u16).to_le_bytes());
        row[2..4].copy_from_slice(&(cell.len() as u16).to_le_bytes());
        row[ROW_HEADER_BYTES..][..key.len()].copy_from_slice(key);
        row[ROW_HEADER_BYTES + key.len()..].copy_from_slice(cell);

        let bucket = self.bucket(hash);
        let entries = self.buckets[bucket].iter_mut();
        if let Some(oldest) = entries.min_by_key(|entry| **entry & ADDRESS_MASK) {
            *oldest = hash & !ADDRESS_MASK | self.next_address;
        }
        self.next_address += length as u64;
    }

    fn update(&mut self, key: &[u8], hash: u64, cell: Option<&Cell>) {
        self.commits += 1;
        let Some((entry, cached)) = self.find(key, hash) else {
            return;
        };
        match cell {
            Some(cell) if cell.0.len() == cached.len() => {
                self.ring[cached].copy_from_slice(&cell.0)
            }
            _ => {
                let bucket = self.bucket(hash);
                self.buckets[bucket][entry] = 0;
            }
        }
    }

    /// Invalidates every row, by advancing a whole lap.
    fn clear(&mut self) {
        self.commits += 1;
        self.next_address += self.ring_bytes as u64;
    }
}
