//! Disaster recovery: reading a keyspace's values from the folders of stopped nodes.
//!
//! There is no quorum here, so a value may be older than the last one that was acknowledged, and
//! the folders are trusted not to have been tampered with.

use std::collections::BTreeSet;
use std::path::Path;
use std::sync::Arc;

use bytes::Bytes;
use quorate_engine::{Config, Db, Error, Result};

use crate::folder::{DiskShares, NodeFolder};
use crate::net::random_seed;
use quorate_protocol::catalog::{Catalog, KeyspaceEntry, Protocol};
use quorate_protocol::ids::NodeId;
use quorate_protocol::node::stored_catalog;
use quorate_protocol::runtime::{ShareFiles, Storage};
use quorate_protocol::secrecy::{Cipher, cipher_from_files};
use quorate_protocol::{causal, counter, quorum, voting};

/// What [`recover`] found.
#[derive(Clone, Copy, Debug, Default)]
#[non_exhaustive]
pub struct Recovered {
    /// How many values were visited.
    pub values: u64,
    /// How many keys the folders know of, but cannot rebuild or decrypt.
    pub lost: u64,
    /// Whether the folders intersect every write quorum, so that no acknowledged write is unknown.
    pub is_quorum: bool,
}

/// One node's folder, with its database open for reading.
struct Disk {
    folder: NodeFolder,
    storage: Storage,
    shares: DiskShares,
    catalog: Arc<Catalog>,
    _database: Db,
}

/// Reads a keyspace from the folders of stopped nodes, with no cluster and no credential, and gives
/// `visit` each key and value in order. A counter's value is its total in decimal digits.
///
/// A secret keyspace needs as many folders as its threshold, and a coded one as many as hold the
/// pieces of a value. With fewer than a read quorum, recent writes and deletes may be missing.
///
/// ```no_run
/// # use quorate_replication as quorate;
/// # use quorate_engine::Db;
/// let rescued = Db::open("rescued")?;
/// let found = quorate::recover(&["disks/n1", "disks/n4"], "vault", |key, value| {
///     rescued.insert(key, value)
/// })?;
/// println!("{} values, {} lost", found.values, found.lost);
/// # Ok::<(), quorate_engine::Error>(())
/// ```
pub fn recover(
    folders: &[impl AsRef<Path>],
    keyspace: &str,
    mut visit: impl FnMut(&[u8], &[u8]) -> Result<()>,
) -> Result<Recovered> {
    let disks = open_all(folders)?;
    let (entry, cipher) = entry_and_cipher(&disks, keyspace)?;
    let held = disks.iter().filter(|disk| entry.involves(disk.folder.id()));
    let storages: Vec<(NodeId, &Storage)> =
        held.map(|disk| (disk.folder.id(), &disk.storage)).collect();
    let present = storages
        .iter()
        .filter(|(node, _)| entry.nodes.contains(node))
        .count();
    if storages.is_empty() {
        return Err(Error::invalid(format!(
            "none of these nodes holds keyspace {keyspace}"
        )));
    }
    let mut recovered = Recovered::default();
    let mut found = |key: Bytes, value: Result<Bytes>| {
        *(if value.is_ok() {
            &mut recovered.values
        } else {
            &mut recovered.lost
        }) += 1;
        value.map_or(Ok(()), |value| visit(&key, &value))
    };
    let mut decrypt =
        |key: Bytes, epoch, sealed| found(key.clone(), cipher.open(&key, epoch, sealed));
    let not_rebuilt = match entry.protocol() {
        Protocol::Counter => {
            let root = &disks[0].folder.credential().root;
            counter::salvage((&entry, root, &cipher), &storages, &mut |key, total| {
                found(key, total.map(|total| total.to_string().into()))
            })?;
            0
        }
        Protocol::Quorum => quorum::salvage(&entry, &storages, &mut decrypt)?,
        Protocol::Voting => voting::salvage(&entry, &storages, &mut decrypt)?,
        Protocol::Causal => causal::salvage(&entry, &storages, &mut decrypt)?,
    };
    recovered.lost += not_rebuilt;
    recovered.is_quorum = present + entry.policy.write() > entry.nodes.len();
    Ok(recovered)
}

/// The disks, with the newest catalog first.
fn open_all(folders: &[impl AsRef<Path>]) -> Result<Vec<Disk>> {
    let (mut disks, mut seen) = (Vec::<Disk>::new(), BTreeSet::new());
    for path in folders {
        let folder = NodeFolder::open(path)?;
        let first = folder.first_catalog();
        if disks
            .first()
            .is_some_and(|other| other.catalog.cluster != first.cluster)
        {
            let path = folder.path().display();
            return Err(Error::invalid(format!(
                "{path} is of another cluster than the first folder"
            )));
        }
        if !seen.insert(folder.id()) {
            let name = folder.name();
            return Err(Error::invalid(format!(
                "two of the folders are those of {name}"
            )));
        }
        let config = Config::new().path(folder.data_path()).wide_keys();
        let database = config.read_only(true).open()?;
        let storage = Storage::new((*database).clone());
        disks.push(Disk {
            catalog: stored_catalog(&storage)?.unwrap_or(first),
            shares: folder.share_files()?,
            folder,
            storage,
            _database: database,
        });
    }
    disks.sort_by_key(|disk| std::cmp::Reverse(disk.catalog.epoch));
    Ok(disks)
}

/// The keyspace's entry and its cipher, from the newest catalog for which the folders' shares rebuild
/// the key.
fn entry_and_cipher(disks: &[Disk], keyspace: &str) -> Result<(Arc<KeyspaceEntry>, Cipher)> {
    let shares = disks
        .iter()
        .map(|disk| (disk.folder.id(), &disk.shares as &dyn ShareFiles));
    let shares: Vec<_> = shares.collect();
    let mut attempts = disks.iter().map(|disk| {
        let entry = disk.catalog.keyspace_named(keyspace)?;
        Ok((
            entry.clone(),
            cipher_from_files(&disk.catalog, entry, &shares, random_seed()?)?,
        ))
    });
    let newest = attempts
        .next()
        .ok_or_else(|| Error::invalid("name at least one node's folder"))?;
    newest.or_else(|error| attempts.flatten().next().ok_or(error))
}
