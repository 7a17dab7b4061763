//! What counters send, sign and store, held to the bytes of past releases.

use super::ledger::Stored;
use super::record::{Author, Generation, Kind, Record, Slot};
use super::request::{Page, Probed, Request, Summary};
use super::{server, store};
use crate::golden::{Cluster, Frozen, Types};
use crate::ids::{Epoch, KeyspaceId};
use crate::secrecy::Cipher;

const GENERATION: Generation = Generation {
    epoch: Epoch(3),
    count: 4,
};

#[test]
fn types() {
    Types::check("counter", |types| {
        types.pin::<Request>("request");
        types.pin::<Probed>("reply to a probe");
        types.pin::<bool>("reply to an addition or a merge");
        types.pin::<()>("reply to a fence");
        types.pin::<Option<Page>>("reply to a read");
        types.pin::<Summary>("reply with a summary");
        types.pin::<(KeyspaceId, Stored)>("stored state of a keyspace");
        types.pin::<Record>("stored record");
    });
}

#[test]
fn keys() {
    let mut frozen = Frozen::open("counter-keys");
    frozen.same("state", &store::LEDGERS.stored_key(&[]));
    let row = |key, slot| store::RECORDS.stored_key(&store::row(KeyspaceId(0x0102), key, slot));
    frozen.same("fold", &row(b"8 bytes!", Slot::Fold));
    frozen.same("lane", &row(b"eleven byte", Slot::Lane(GENERATION, 5)));
}

#[test]
fn signatures() {
    let (cluster, mut frozen) = (Cluster::load(), Frozen::open("counter-signed"));
    let entry = cluster.keyspace("counter");
    let author = Author {
        entry,
        cipher: &Cipher::default(),
        credential: &cluster.client,
    };
    let lane = Kind::Lane {
        generation: GENERATION,
        lane: 5,
        additions: 6,
    };
    let lane = author.record(b"key", lane, -42);
    let fold = author.record(b"key", Kind::Fold { floor: GENERATION }, 1 << 70);
    let verify = |record: Record| record.is_genuine(entry, b"key", &cluster.root);
    frozen.signed("lane", &lane, verify);
    frozen.signed("fold", &fold, verify);

    let page = Page {
        closed: GENERATION,
        counters: vec![("key".into(), vec![fold, lane])],
        last: None,
    };
    frozen.same("digest of a page", &server::digest(&page));
}
