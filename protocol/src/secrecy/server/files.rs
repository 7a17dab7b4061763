//! Shares on a node's disk: one file for each, named `KEYSPACE-KEYEPOCH-HALF`.
//!
//! A file is the format version, the catalog epoch at which it was written, and the share.

use quorate_engine::Result;
use zeroize::Zeroizing;

use crate::catalog::{Dealing, KeyspaceEntry};
use crate::codec::{decode, encode};
use crate::ids::{Epoch, KeyEpoch, KeyspaceId, NodeId};
use crate::runtime::ShareFiles;
use crate::secrecy::message::Held;
use crate::secrecy::share::{Half, Share};

const VERSION: u8 = 1;

/// The keys whose shares a node may hold: the current one, and any that is proposed.
pub(super) fn dealings(entry: &KeyspaceEntry) -> impl Iterator<Item = &Dealing> {
    let current = entry.keys.current().into_iter();
    current.chain(entry.keys.proposed())
}

/// The name of a share's file in a node's `shares/` folder, such as `2-1-reading`.
pub fn file_name(keyspace: KeyspaceId, epoch: KeyEpoch, half: Half) -> String {
    let half = match half {
        Half::Reading => "reading",
        Half::Writing => "writing",
    };
    format!("{keyspace}-{epoch}-{half}")
}

/// The keyspace that a file is for, unless its name is not a share's.
pub(super) fn keyspace_of(name: &str) -> Option<KeyspaceId> {
    name.split('-').next()?.parse().ok().map(KeyspaceId)
}

/// The share in a file, unchecked, and the catalog epoch at which it was written.
pub fn read_share(contents: &[u8]) -> Option<(Epoch, Share)> {
    decode(contents.strip_prefix(&[VERSION])?).ok()
}

pub(in crate::secrecy) fn store_share(
    files: &mut dyn ShareFiles,
    name: &str,
    written: Epoch,
    share: &Share,
) -> Result<()> {
    let contents = Zeroizing::new(Vec::from(encode(&(VERSION, written, share))));
    files.write(name, &contents)
}

/// A node's share of the current key, checked against the catalog.
pub(super) fn load_current(
    files: &dyn ShareFiles,
    entry: &KeyspaceEntry,
    node: NodeId,
    half: Half,
) -> Held {
    match entry.keys.current() {
        Some(dealing) => load(files, entry, node, dealing, half),
        None => Held::Missing,
    }
}

/// A node's share of one key, checked against the key's commitment.
pub(super) fn load(
    files: &dyn ShareFiles,
    entry: &KeyspaceEntry,
    node: NodeId,
    dealing: &Dealing,
    half: Half,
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
