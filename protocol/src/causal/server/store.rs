//! One keyspace's versions on one node's disk, and the feed from which its peers copy them.
//!
//! The feed has a row for each batch of which some version is still kept, and loses the row with
//! the last of them. It is therefore never longer than the data, however far behind a peer is.

use std::collections::BTreeMap;

use bytes::Bytes;
use quorate_engine::{Error, ErrorKind, Result};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::tables::{BATCHES, CHAINS, FEED, HEADERS, MANIFESTS, VALUES, VERSIONS};
use super::tables::{BatchRecord, DATA_TABLES, FeedRecord, REPLICAS};
use super::versions::{KeptVersion, Versions};
use crate::causal::batch::{Batch, Header, VerifiedBatch, Write, WriteSlot};
use crate::causal::frontier::{Position, Watermark};
use crate::causal::stamp::Stamp;
use crate::codec::encode;
use crate::identity::Chain;
use crate::ids::{Digest, Epoch, KeyspaceId};
use crate::runtime::{EraseBudget, Span, Storage, Table};

/// A longer value is stored apart from its key's versions.
const MAX_INLINE_BYTES: usize = 1024;

/// The prefix under which a keyspace's rows are stored, and the totals of those rows.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) struct Store {
    keyspace: KeyspaceId,
    /// Part of the prefix, so that a keyspace can return while its old rows are being erased.
    joined: Epoch,
    /// The last position that was given out.
    head: Position,
    /// The size of the keys and values of all kept versions.
    size_bytes: u64,
    version_count: u64,
}

impl Store {
    pub(super) fn new(keyspace: KeyspaceId, joined: Epoch) -> Self {
        Self {
            keyspace,
            joined,
            head: Position(0),
            size_bytes: 0,
            version_count: 0,
        }
    }

    pub(super) fn keyspace(&self) -> KeyspaceId {
        self.keyspace
    }

    /// The end of the feed.
    pub(super) fn head(&self) -> Watermark {
        Watermark {
            joined: self.joined,
            position: self.head,
        }
    }

    pub(super) fn size_bytes(&self) -> u64 {
        self.size_bytes
    }

    pub(super) fn version_count(&self) -> u64 {
        self.version_count
    }

    /// `rest` behind the store's prefix.
    pub(super) fn key(&self, rest: &[u8]) -> Vec<u8> {
        let (keyspace, joined) = (self.keyspace.0.to_be_bytes(), self.joined.0.to_be_bytes());
        [&keyspace[..], &joined, rest].concat()
    }

    pub(super) fn versions(&self, storage: &Storage, key: &[u8]) -> Result<Versions> {
        Ok(storage.load(VERSIONS, &self.key(key))?.unwrap_or_default())
    }

    /// Whether this version of the key is here, or a later one.
    pub(super) fn reaches(&self, storage: &Storage, key: &[u8], stamp: &Stamp) -> Result<bool> {
        let versions = self.versions(storage, key)?;
        let newest = versions.newest();
        Ok(newest.is_some_and(|kept| kept.version.stamp >= *stamp))
    }

    /// The keys of a span, tombstones included, each with its versions.
    pub(super) fn scan<'a>(
        &self,
        storage: &'a Storage,
        span: &Span,
    ) -> impl Iterator<Item = Result<(Bytes, Versions)>> + use<'a> {
        self.range(storage, VERSIONS, span)
    }

    /// The decoded rows of this store in one table, with their keys less the prefix.
    pub(super) fn range<'a, T: DeserializeOwned>(
        &self,
        storage: &'a Storage,
        table: Table,
        span: &Span,
    ) -> impl Iterator<Item = Result<(Bytes, T)>> + use<'a, T> {
        storage.range_under(table, &self.key(&[]), span).map(|row| {
            let (key, value) = row?;
            Ok((key, Storage::decode(&value)?))
        })
    }

    /// `None` for a tombstone.
    pub(super) fn value(&self, storage: &Storage, kept: &KeptVersion) -> Result<Option<Bytes>> {
        if kept.version.is_tombstone || kept.inline.is_some() {
            return Ok(kept.inline.clone());
        }
        let value = storage.get(VALUES, &self.value_key(kept))?;
        value.map(Some).ok_or_else(missing)
    }

    pub(super) fn header(&self, storage: &Storage, position: Position) -> Result<Header> {
        required(storage, HEADERS, &self.row_key(position))
    }

    /// The positions after `after`, with their batches' ids.
    pub(super) fn feed<'a>(
        &self,
        storage: &'a Storage,
        after: Position,
    ) -> impl Iterator<Item = Result<(Position, Digest)>> + use<'a> {
        let span = Span::ALL.after(Bytes::copy_from_slice(&after.0.to_be_bytes()));
        self.range::<FeedRecord>(storage, FEED, &span).map(|row| {
            let (key, row) = row?;
            let position = key[..].try_into().map_err(|_| missing())?;
            Ok((Position(u64::from_be_bytes(position)), row.id))
        })
    }

    /// Whether all of a batch's writes were seen, and one of them is kept.
    pub(super) fn has_whole(&self, storage: &Storage, id: Digest) -> Result<bool> {
        let stored = storage.load::<(Position, bool)>(BATCHES, &self.key(&id.0))?;
        Ok(stored.is_some_and(|(_, whole)| whole))
    }

    /// The batch at a position, with those of its kept writes whose digests are `wanted`.
    pub(super) fn batch(
        &self,
        storage: &Storage,
        position: Position,
        wanted: impl Fn(&Digest) -> bool,
    ) -> Result<Batch> {
        let manifest: BatchRecord = required(storage, MANIFESTS, &self.row_key(position))?;
        let mut slots = Vec::with_capacity(manifest.slots.len());
        for (digest, key) in manifest.slots {
            let mut slot = WriteSlot::Omitted(digest);
            if let Some(key) = key.filter(|_| wanted(&digest))
                && let Some(kept) = self.versions(storage, &key)?.made_by(position, digest)
            {
                let stamp = kept.version.stamp;
                slot = WriteSlot::Present(Write {
                    key,
                    value: self.value(storage, kept)?,
                    reseals: stamp.resealed.map(|_| stamp.original()),
                });
            }
            slots.push(slot);
        }
        Ok(Batch {
            header: self.header(storage, position)?,
            chain: required::<Chain>(storage, CHAINS, &self.key(&manifest.chain.0))?,
            signature: manifest.signature,
            slots,
        })
    }

    /// Stores those of a batch's writes that are new, at a position no lower than `min_position`,
    /// and drops what versions up to `stable` supersede. Returns whether a write had a twin.
    pub(super) fn insert(
        &mut self,
        storage: &mut Storage,
        verified: &VerifiedBatch,
        min_position: Position,
        stable: Position,
    ) -> Result<bool> {
        let position = min_position.max(Position(self.head.0 + 1));
        let count_before = self.version_count;
        let (id, batch) = (verified.id(), verified.batch());
        let digests = verified.digests().iter();
        let mut slots: Vec<_> = digests.map(|&digest| (digest, None)).collect();
        let (mut row, mut dropped, mut twins) = (FeedRecord { id, kept: 0 }, Vec::new(), false);
        for (index, write, stamp) in verified.versions() {
            let mut versions = self.versions(storage, &write.key)?;
            if !versions.wants(&stamp) {
                continue;
            }
            twins |= versions.has_twin_of(&stamp);
            let kept = self.keep(storage, verified, position, (write, stamp));
            versions.insert(kept);
            dropped.extend(versions.prune(stable));
            storage.save(VERSIONS, &self.key(&write.key), &versions);
            slots[index].1 = Some(write.key.clone());
            row.kept += 1;
        }
        if row.kept == 0 {
            return Ok(false);
        }
        debug_assert!(position > self.head, "a feed's position only rises");
        self.head = position;
        let chain = encode(&batch.chain);
        let manifest = BatchRecord {
            chain: Digest::of(&chain),
            signature: batch.signature,
            slots,
        };
        debug_assert_eq!(
            manifest
                .slots
                .iter()
                .filter(|(_, key)| key.is_some())
                .count(),
            row.kept,
            "a feed row counts the keys in its manifest"
        );
        let (key, chain_key) = (self.row_key(position), self.key(&manifest.chain.0));
        if storage.get(CHAINS, &chain_key)?.is_none() {
            storage.put(CHAINS, &chain_key, chain);
        }
        storage.save(FEED, &key, &row);
        storage.save(HEADERS, &key, &batch.header);
        storage.save(MANIFESTS, &key, &manifest);
        storage.save(BATCHES, &self.key(&id.0), &(position, verified.is_whole()));
        let (added, removed) = (row.kept as u64, dropped.len() as u64);
        self.release(storage, dropped)?;
        debug_assert_eq!(
            self.version_count,
            (count_before + added).saturating_sub(removed),
            "the count of versions follows those that were kept and dropped"
        );
        Ok(twins)
    }

    /// Drops the versions that the batch at `position` superseded, now that it is `stable`.
    pub(super) fn prune(
        &mut self,
        storage: &mut Storage,
        position: Position,
        stable: Position,
    ) -> Result<()> {
        let Some(manifest) = storage.load::<BatchRecord>(MANIFESTS, &self.row_key(position))?
        else {
            return Ok(());
        };
        let mut dropped = Vec::new();
        for key in manifest.slots.into_iter().filter_map(|(_, key)| key) {
            let mut versions = self.versions(storage, &key)?;
            let superseded = versions.prune(stable);
            if !superseded.is_empty() {
                storage.save(VERSIONS, &self.key(&key), &versions);
                dropped.extend(superseded);
            }
        }
        self.release(storage, dropped)
    }

    /// Removes up to `max_rows` rows of each table, and the replica's record after the last.
    /// Returns whether the store is gone.
    pub(super) fn erase_some(&self, storage: &mut Storage, max_rows: usize) -> Result<bool> {
        let prefix = self.key(&[]);
        let span = Span::prefix(&prefix);
        for table in DATA_TABLES {
            let mut budget = EraseBudget {
                rows: max_rows,
                value_bytes: usize::MAX,
            };
            let rest = storage.erase_some(table, &span, &mut budget, |_, _| {})?;
            if rest.is_some() {
                return Ok(false);
            }
        }
        storage.remove(REPLICAS, &prefix);
        Ok(true)
    }

    /// Counts a new version, and stores its value if that is too long to be inline.
    fn keep(
        &mut self,
        storage: &mut Storage,
        verified: &VerifiedBatch,
        position: Position,
        (write, stamp): (&Write, Stamp),
    ) -> KeptVersion {
        let is_short = |value: &Bytes| value.len() <= MAX_INLINE_BYTES;
        let kept = KeptVersion {
            version: verified.version(write, stamp),
            position,
            size_bytes: write.size_bytes() as u64,
            inline: write.value.clone().filter(is_short),
        };
        if let Some(value) = write.value.clone().filter(|value| !is_short(value)) {
            storage.put(VALUES, &self.value_key(&kept), value);
        }
        self.size_bytes += kept.size_bytes;
        self.version_count += 1;
        kept
    }

    /// Removes the values of dropped versions, and the feed rows that have no version left.
    fn release(&mut self, storage: &mut Storage, dropped: Vec<KeptVersion>) -> Result<()> {
        let mut counts = BTreeMap::<Position, usize>::new();
        for kept in dropped {
            if !kept.version.is_tombstone && kept.inline.is_none() {
                storage.remove(VALUES, &self.value_key(&kept));
            }
            self.size_bytes = self.size_bytes.saturating_sub(kept.size_bytes);
            self.version_count = self.version_count.saturating_sub(1);
            *counts.entry(kept.position).or_default() += 1;
        }
        for (position, count) in counts {
            let key = self.row_key(position);
            let mut row: FeedRecord = required(storage, FEED, &key)?;
            row.kept = row.kept.saturating_sub(count);
            if row.kept > 0 {
                storage.save(FEED, &key, &row);
                continue;
            }
            for table in [FEED, HEADERS, MANIFESTS] {
                storage.remove(table, &key);
            }
            let id_key = self.key(&row.id.0);
            let last = storage.load::<(Position, bool)>(BATCHES, &id_key)?;
            if last.is_some_and(|(last, _)| last == position) {
                storage.remove(BATCHES, &id_key);
            }
        }
        Ok(())
    }

    fn row_key(&self, position: Position) -> Vec<u8> {
        self.key(&position.0.to_be_bytes())
    }

    fn value_key(&self, kept: &KeptVersion) -> Vec<u8> {
        let digest = kept.version.stamp.write_digest();
        [&self.row_key(kept.position)[..], &digest.0].concat()
    }
}

fn required<T: DeserializeOwned>(storage: &Storage, table: Table, key: &[u8]) -> Result<T> {
    storage.load(table, key)?.ok_or_else(missing)
}

fn missing() -> Error {
    Error::new(ErrorKind::Damaged, "part of a stored write is missing")
}
