//! One keyspace's versions on one node's disk, and the feed from which its peers copy them.
//!
//! The feed has a row for each batch of which some version is still kept, and loses the row with
//! the last of them. It is therefore never longer than the data, however far behind a peer is.

use std::collections::BTreeMap;
use std::ops::Bound;

use bytes::Bytes;
use quorate_engine::{Error, ErrorKind, Result};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::versions::{Kept, Versions};
use crate::causal::batch::Verified;
use crate::causal::{Batch, Header, Position, Slot, Stamp, Version, Write};
use crate::codec::encode;
use crate::identity::{Chain, Signature};
use crate::ids::{Digest, Epoch, KeyspaceId};
use crate::runtime::{Service, Span, Storage, Table};

/// Every key in these tables starts with a [`Store`]'s prefix. What follows it is given below.
pub const STATES: Table = Table::new(Service::Causal, 0);
/// A key, for its [`Versions`].
const ITEMS: Table = Table::new(Service::Causal, 1);
/// A position and a write's digest, for a value too long to be kept with its version.
const VALUES: Table = Table::new(Service::Causal, 2);
/// A position, for a [`Row`], a [`Header`] and a [`Manifest`].
const FEED: Table = Table::new(Service::Causal, 3);
const HEADERS: Table = Table::new(Service::Causal, 4);
const MANIFESTS: Table = Table::new(Service::Causal, 5);
/// A batch's id, for its last position and whether all of its writes were seen.
const BATCHES: Table = Table::new(Service::Causal, 6);
/// A digest, for a writer's [`Chain`].
const CHAINS: Table = Table::new(Service::Causal, 7);
/// An owner's key and a session's name, for its saved contexts.
pub const CONTEXTS: Table = Table::new(Service::Causal, 8);

const MAX_INLINE_BYTES: usize = 1024;
const PREFIX_BYTES: usize = 12;

#[derive(Serialize, Deserialize)]
pub(crate) struct Row {
    id: Digest,
    /// How many of the batch's versions are kept under this position.
    kept: usize,
}

/// What it takes, with the header and the versions, to show the batch as it was signed.
#[derive(Serialize, Deserialize)]
pub(crate) struct Manifest {
    chain: Digest,
    signature: Signature,
    /// Each write's digest, with its key if it was stored under this position.
    slots: Vec<(Digest, Option<Bytes>)>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Store {
    pub keyspace: KeyspaceId,
    pub joined: Epoch,
    /// The last position that was given out.
    pub head: Position,
    /// The keys and values of all kept versions.
    pub bytes: u64,
    pub versions: u64,
}

impl Store {
    pub fn key(&self, rest: &[u8]) -> Vec<u8> {
        let (keyspace, joined) = (self.keyspace.0.to_be_bytes(), self.joined.0.to_be_bytes());
        [&keyspace[..], &joined, rest].concat()
    }

    pub fn versions(&self, storage: &Storage, key: &[u8]) -> Result<Versions> {
        Ok(storage.load(ITEMS, &self.key(key))?.unwrap_or_default())
    }

    /// Whether this version of the key is here, or a later one.
    pub fn reaches(&self, storage: &Storage, key: &[u8], stamp: &Stamp) -> Result<bool> {
        let versions = self.versions(storage, key)?;
        let newest = versions.newest();
        Ok(newest.is_some_and(|kept| kept.version.stamp >= *stamp))
    }

    pub fn items<'a>(
        &self,
        storage: &'a Storage,
        span: &Span,
    ) -> impl Iterator<Item = Result<(Bytes, Versions)>> + use<'a> {
        self.range(storage, ITEMS, span.bounds(), span.reverse)
    }

    /// The decoded rows of this store in one table, with their keys less the prefix.
    pub fn range<'a, T: DeserializeOwned>(
        &self,
        storage: &'a Storage,
        table: Table,
        (start, end): (Bound<&[u8]>, Bound<&[u8]>),
        reverse: bool,
    ) -> impl Iterator<Item = Result<(Bytes, T)>> + use<'a, T> {
        let start = match start.map(|key| self.key(key)) {
            Bound::Unbounded => Bound::Included(self.key(&[])),
            bound => bound,
        };
        let end = match end.map(|key| self.key(key)) {
            Bound::Unbounded => Storage::prefix_end(&self.key(&[])),
            bound => bound,
        };
        let (start, end) = (start.as_ref(), end.as_ref());
        let bounds = (start.map(Vec::as_slice), end.map(Vec::as_slice));
        storage.range(table, bounds, reverse).map(|row| {
            let (key, value) = row?;
            Ok((key.slice(PREFIX_BYTES..), Storage::decode(&value)?))
        })
    }

    pub fn value(&self, storage: &Storage, kept: &Kept) -> Result<Option<Bytes>> {
        if kept.version.deleted || kept.inline.is_some() {
            return Ok(kept.inline.clone());
        }
        let value = storage.get(VALUES, &self.value_key(kept))?;
        value.map(Some).ok_or_else(missing)
    }

    pub fn header(&self, storage: &Storage, position: Position) -> Result<Header> {
        required(storage, HEADERS, &self.row_key(position))
    }

    /// The positions after `after`, with their batches' ids.
    pub fn feed<'a>(
        &self,
        storage: &'a Storage,
        after: Position,
    ) -> impl Iterator<Item = Result<(Position, Digest)>> + use<'a> {
        let after = after.0.to_be_bytes();
        let bounds = (Bound::Excluded(&after[..]), Bound::Unbounded);
        self.range::<Row>(storage, FEED, bounds, false).map(|row| {
            let (key, row) = row?;
            let position = key[..].try_into().map_err(|_| missing())?;
            Ok((Position(u64::from_be_bytes(position)), row.id))
        })
    }

    /// Whether all of a batch's writes were seen, and one of them is kept.
    pub fn has_whole(&self, storage: &Storage, id: Digest) -> Result<bool> {
        let stored = storage.load::<(Position, bool)>(BATCHES, &self.key(&id.0))?;
        Ok(stored.is_some_and(|(_, whole)| whole))
    }

    /// The batch at a position, with those of its kept writes whose digests are `wanted`.
    pub fn batch(
        &self,
        storage: &Storage,
        position: Position,
        wanted: impl Fn(&Digest) -> bool,
    ) -> Result<Batch> {
        let manifest: Manifest = required(storage, MANIFESTS, &self.row_key(position))?;
        let mut slots = Vec::with_capacity(manifest.slots.len());
        for (digest, key) in manifest.slots {
            let mut slot = Slot::Omitted(digest);
            if let Some(key) = key.filter(|_| wanted(&digest))
                && let Some(kept) = self.versions(storage, &key)?.made_by(position, digest)
            {
                let stamp = kept.version.stamp;
                slot = Slot::Present(Write {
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

    /// Stores those of a batch's writes that are news, at a position no lower than `least`.
    /// Versions are superseded by any at or before `spread`. Returns whether a write had a twin.
    pub fn insert(
        &mut self,
        storage: &mut Storage,
        verified: &Verified,
        least: Position,
        spread: Position,
    ) -> Result<bool> {
        let position = least.max(Position(self.head.0 + 1));
        let (id, batch) = (verified.id(), verified.batch());
        let digests = verified.digests().iter();
        let mut slots: Vec<_> = digests.map(|&digest| (digest, None)).collect();
        let (mut row, mut dropped, mut twins) = (Row { id, kept: 0 }, Vec::new(), false);
        for (index, write, stamp) in verified.versions() {
            let mut versions = self.versions(storage, &write.key)?;
            if !versions.wants(&stamp) {
                continue;
            }
            twins |= versions.has_twin_of(&stamp);
            let kept = self.keep(storage, verified, position, (write, stamp));
            versions.insert(kept);
            dropped.extend(versions.prune(spread));
            storage.save(ITEMS, &self.key(&write.key), &versions);
            slots[index].1 = Some(write.key.clone());
            row.kept += 1;
        }
        if row.kept == 0 {
            return Ok(false);
        }
        self.head = position;
        let chain = encode(&batch.chain);
        let manifest = Manifest {
            chain: Digest::of(&chain),
            signature: batch.signature,
            slots,
        };
        let (key, chain_key) = (self.row_key(position), self.key(&manifest.chain.0));
        if storage.get(CHAINS, &chain_key)?.is_none() {
            storage.put(CHAINS, &chain_key, chain);
        }
        storage.save(FEED, &key, &row);
        storage.save(HEADERS, &key, &batch.header);
        storage.save(MANIFESTS, &key, &manifest);
        storage.save(BATCHES, &self.key(&id.0), &(position, verified.is_whole()));
        self.release(storage, dropped)?;
        Ok(twins)
    }

    /// Drops what the batch at `position` superseded, now that all up to `spread` is on enough nodes.
    pub fn prune(
        &mut self,
        storage: &mut Storage,
        position: Position,
        spread: Position,
    ) -> Result<()> {
        let Some(manifest) = storage.load::<Manifest>(MANIFESTS, &self.row_key(position))? else {
            return Ok(());
        };
        let mut dropped = Vec::new();
        for key in manifest.slots.into_iter().filter_map(|(_, key)| key) {
            let mut versions = self.versions(storage, &key)?;
            let superseded = versions.prune(spread);
            if !superseded.is_empty() {
                storage.save(ITEMS, &self.key(&key), &versions);
                dropped.extend(superseded);
            }
        }
        self.release(storage, dropped)
    }

    /// Removes some of the store's rows, and its state with the last. Returns whether it is gone.
    pub fn erase_some(&self, storage: &mut Storage, most: usize) -> Result<bool> {
        let prefix = self.key(&[]);
        let data = [ITEMS, VALUES, FEED, HEADERS, MANIFESTS, BATCHES];
        for table in data.into_iter().chain([CHAINS, CONTEXTS]) {
            let rows = storage.scan_prefix(table, &prefix).take(most);
            let keys: Vec<Bytes> = rows.map(|row| Ok(row?.0)).collect::<Result<_>>()?;
            keys.iter().for_each(|key| storage.remove(table, key));
            if keys.len() == most {
                return Ok(false);
            }
        }
        storage.remove(STATES, &prefix);
        Ok(true)
    }

    fn keep(
        &mut self,
        storage: &mut Storage,
        verified: &Verified,
        position: Position,
        (write, stamp): (&Write, Stamp),
    ) -> Kept {
        let is_short = |value: &Bytes| value.len() <= MAX_INLINE_BYTES;
        let kept = Kept {
            version: Version {
                stamp,
                batch: verified.id(),
                key_epoch: verified.header().key_epoch,
                deleted: write.value.is_none(),
            },
            position,
            size_bytes: write.size_bytes() as u64,
            inline: write.value.clone().filter(is_short),
        };
        if let Some(value) = write.value.clone().filter(|value| !is_short(value)) {
            storage.put(VALUES, &self.value_key(&kept), value);
        }
        self.bytes += kept.size_bytes;
        self.versions += 1;
        kept
    }

    /// Removes what only these versions needed.
    fn release(&mut self, storage: &mut Storage, dropped: Vec<Kept>) -> Result<()> {
        let mut counts = BTreeMap::<Position, usize>::new();
        for kept in dropped {
            if !kept.version.deleted && kept.inline.is_none() {
                storage.remove(VALUES, &self.value_key(&kept));
            }
            self.bytes = self.bytes.saturating_sub(kept.size_bytes);
            self.versions = self.versions.saturating_sub(1);
            *counts.entry(kept.position).or_default() += 1;
        }
        for (position, count) in counts {
            let key = self.row_key(position);
            let mut row: Row = required(storage, FEED, &key)?;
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

    fn value_key(&self, kept: &Kept) -> Vec<u8> {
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
