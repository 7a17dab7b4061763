//! Shares, their files and encrypted values, held to the bytes of past releases.

use bytes::Bytes;
use rand::SeedableRng;

use super::key::{ReadingKey, Scope};
use super::server::store_share;
use super::{Cipher, Half, Held, SecrecyRequest, Secret, Share, cipher_from_files, file_name};
use crate::catalog::{Dealing, KeyChange, Seat};
use crate::golden::{Cluster, Folder, Frozen, Types, assert_verifies};
use crate::ids::{Digest, Epoch, KeyEpoch, NodeId};
use crate::runtime::{Random, ShareFiles};

#[test]
fn types() {
    Types::check("secrecy", |types| {
        types.pin::<SecrecyRequest>("request");
        types.pin::<Held>("reply to a fetch");
        types.pin::<()>("reply to a gift or a complaint");
        types.pin::<bool>("reply to a check");
    });
}

/// Reads as a thief with two nodes' folders would: from share files to the key, to the key that
/// it replaced, to the values.
#[test]
fn values_are_decrypted_with_the_shares_of_a_release() {
    let (cluster, mut frozen) = (Cluster::load(), Frozen::open("secrecy-keys"));
    let (catalog, mut entry) = (&cluster.catalog, cluster.keyspace("secret").clone());
    let random = || Random::seed_from_u64(1);
    let [old, new] = [1, 2].map(|byte| ReadingKey(Secret::from_slice(&[byte; 32]).unwrap()));
    let cipher = |entry: &_, half| Cipher::new(catalog.cluster, entry, half, random()).unwrap();
    let dealing = |epoch, reading| Dealing {
        epoch: KeyEpoch(epoch),
        reading,
        writing: None,
    };
    let activate = |dealing, retired| {
        [
            KeyChange::Propose(dealing),
            KeyChange::Activate { dealing, retired },
        ]
    };

    for change in activate(dealing(1, Digest::default()), Vec::new()) {
        entry.keys.apply(&change).unwrap();
    }
    let under_old = frozen.load("value under the retired key", || {
        cipher(&entry, (Half::Reading, old.0.clone())).seal(b"key", "old".into())
    });

    let (commitment, shares) = frozen.load("commitment and two shares", || {
        let (commitment, shares) = Share::deal(&new.0, 2, &mut random());
        (commitment, [shares[0].clone(), shares[2].clone()])
    });
    let scope = Scope {
        cluster: catalog.cluster,
        keyspace: entry.id,
    };
    let retired = frozen.load("retired key", || {
        new.wrap_retired(scope, (KeyEpoch(1), &old), &mut random())
    });
    let dealt = dealing(2, commitment);
    for change in activate(dealt, vec![retired]) {
        entry.keys.apply(&change).unwrap();
    }
    assert_verifies("share", &shares[0], |share| {
        share.is_genuine(&dealt, Half::Reading, Some(Seat(0)))
    });
    frozen.same("public half of the key", &new.writing_half());
    let symmetric = frozen.load("value from a reader", || {
        cipher(&entry, (Half::Reading, new.0.clone())).seal(b"key", "symmetric".into())
    });
    let public = frozen.load("value from a writer", || {
        cipher(&entry, (Half::Writing, new.writing_half())).seal(b"key", "public".into())
    });

    let name = |half| file_name(entry.id, dealt.epoch, half);
    frozen.same("names of files", &[Half::Reading, Half::Writing].map(name));
    let [first, third] = shares.map(|share| {
        let mut folder = Folder::default();
        store_share(&mut folder, &name(Half::Reading), Epoch(9), &share).unwrap();
        folder
    });
    frozen.same("share file", &first.0);
    let folders: [(_, &dyn ShareFiles); 2] = [(NodeId(1), &first), (NodeId(3), &third)];
    let cipher = cipher_from_files(catalog, &entry, &folders, [0; 32]).unwrap();
    for (epoch, sealed, plain) in [
        (1, under_old, "old"),
        (2, symmetric, "symmetric"),
        (2, public, "public"),
    ] {
        assert_verifies(plain, &sealed, |sealed: Bytes| {
            let opened = cipher.open(b"key", KeyEpoch(epoch), sealed);
            opened.is_ok_and(|value| value == plain)
        });
    }

    // A charter covers the key and its holders, which the common specimens lack.
    let mut catalog = catalog.clone();
    catalog.keyspaces.insert(entry.id, entry.clone().into());
    catalog.endorse_all(&cluster.client);
    frozen.same("charter", &catalog.keyspaces[&entry.id].endorsement);
}
