//! Rebuilds a key straight from the share files of stopped nodes, for `quorate recover`.

use quorate_engine::{Error, ErrorKind, Result};
use rand::SeedableRng;

use super::files::load_current;
use crate::catalog::{Catalog, KeyspaceEntry};
use crate::ids::NodeId;
use crate::runtime::{Random, ShareFiles};
use crate::secrecy::cipher::{Cipher, badly_dealt};
use crate::secrecy::message::Held;
use crate::secrecy::share::{Half, Share};

/// A cipher that opens the keyspace's values. It fails with fewer folders than the threshold.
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
        if let Held::Share(share) = load_current(files, entry, node, Half::Reading)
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
