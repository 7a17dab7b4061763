//! Shares on a node's disk: one file for each, named `KEYSPACE-KEYEPOCH-HALF`.
//!
//! A file is the format version, the catalog epoch at which it was written, and the share.

use quorate_engine::{Error, ErrorKind, Result};
use rand::SeedableRng;
use serde::{Deserialize, Serialize};
use zeroize::Zeroizing;

use super::cipher::badly_dealt;
use super::{Cipher, Half, Share};
use crate::catalog::{Catalog, Dealing, KeyspaceEntry};
use crate::codec::{decode, encode};
use crate::ids::{Epoch, KeyEpoch, KeyspaceId, NodeId};
use crate::runtime::{Random, ShareFiles};

const VERSION: u8 = 1;

/// What a node has of one share.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Held {
    Share(Share),
    Missing,
    Damaged,
}

pub fn file_name(keyspace: KeyspaceId, epoch: KeyEpoch, half: Half) -> String {
    let half = match half {
        Half::Reading => "reading",
        Half::Writing => "writing",
    };
    format!("{keyspace}-{epoch}-{half}")
}

/// The share in a file, unchecked, and the catalog epoch at which it was written.
pub fn read_share(contents: &[u8]) -> Option<(Epoch, Share)> {
    decode(contents.strip_prefix(&[VERSION])?).ok()
}

pub(super) fn store(
    files: &mut dyn ShareFiles,
    name: &str,
    written: Epoch,
    share: &Share,
) -> Result<()> {
    let contents = Zeroizing::new(Vec::from(encode(&(VERSION, written, share))));
    files.write(name, &contents)
}

/// A node's share of the current key, checked against the catalog.
pub(super) fn load(
    files: &dyn ShareFiles,
    entry: &KeyspaceEntry,
    node: NodeId,
    half: Half,
) -> Held {
    match entry.keys.current() {
        Some(dealing) => load_of(files, entry, node, (dealing, half)),
        None => Held::Missing,
    }
}

pub(super) fn load_of(
    files: &dyn ShareFiles,
    entry: &KeyspaceEntry,
    node: NodeId,
    (dealing, half): (&Dealing, Half),
) -> Held {
    let share = match files.read(&file_name(entry.id, dealing.epoch, half)) {
        Ok(None) => return Held::Missing,
        Ok(Some(contents)) => read_share(&contents),
        Err(_) => None,
    };
    match share {
        Some((_, share)) if share.is_genuine(dealing, half, entry.keys.seat_of(node)) => {
            Held::Share(share)
        }
        _ => Held::Damaged,
    }
}

/// Erases the shares that `catalog` gives this node no reason to hold.
pub(super) fn sweep(files: &mut dyn ShareFiles, catalog: &Catalog, node: NodeId) -> Result<()> {
    for name in files.names()? {
        let keyspace = name.split('-').next().and_then(|id| id.parse().ok());
        let Some(keyspace) = keyspace.map(KeyspaceId) else {
            continue;
        };
        let contents = files.read(&name).ok().flatten();
        let stored = contents.and_then(|contents| read_share(&contents));
        // After its database was restored from a copy, a node's shares are ahead of its catalog.
        let is_ahead = stored
            .as_ref()
            .is_some_and(|(written, _)| *written > catalog.epoch);
        let is_wanted = catalog.keyspaces.get(&keyspace).is_some_and(|entry| {
            let seat = entry.keys.seat_of(node);
            let is_for_another_seat = |dealing, half| {
                stored.as_ref().is_some_and(|(_, share)| {
                    Some(share.seat) != seat && share.is_genuine(dealing, half, Some(share.seat))
                })
            };
            let mut dealings = entry
                .keys
                .current()
                .into_iter()
                .chain(entry.keys.proposed());
            seat.is_some()
                && dealings.any(|dealing| {
                    Half::dealt(&entry.policy).any(|(half, _)| {
                        name == file_name(keyspace, dealing.epoch, half)
                            && !is_for_another_seat(dealing, half)
                    })
                })
        });
        if !is_wanted && !is_ahead {
            files.erase(&name)?;
        }
    }
    Ok(())
}

/// A cipher for opening values, straight from the share files of stopped nodes.
pub fn cipher_from_files(
    catalog: &Catalog,
    entry: &KeyspaceEntry,
    folders: &[(NodeId, &dyn ShareFiles)],
    seed: [u8; 32],
) -> Result<Cipher> {
    let Some(threshold) = entry.policy.secret() else {
        return Ok(Cipher::default());
    };
    let mut shares: Vec<Share> = Vec::new();
    for &(node, files) in folders {
        if let Held::Share(share) = load(files, entry, node, Half::Reading)
            && shares.iter().all(|other| other.seat != share.seat)
        {
            shares.push(share);
        }
    }
    if shares.len() < threshold {
        let (name, found) = (&entry.name, shares.len());
        let message = format!(
            "the key of keyspace {name} needs the shares of {threshold} nodes, and these folders \
             hold {found}; add the folders of other nodes"
        );
        return Err(Error::new(ErrorKind::Unavailable, message));
    }
    let secret = Share::combine(&shares[..threshold]).ok_or_else(|| badly_dealt(entry))?;
    let random = Random::from_seed(seed);
    Cipher::new(catalog.cluster, entry, (Half::Reading, secret), random)
}
