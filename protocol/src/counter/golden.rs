//! What counters send, sign and store, held to the bytes of past releases.

use super::message::{CounterRequest, PageSummary, ProbeReply, RecordPage};
use super::record::{Author, Generation, Record, RecordId, RecordKind};
use super::server::{RECORDS, REPLICAS, ReplicaState, page_digest, stored_key};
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
        types.pin::<CounterRequest>("request");
        types.pin::<ProbeReply>("reply to a probe");
        types.pin::<bool>("reply to an addition or a merge");
        types.pin::<()>("reply to a fence");
        types.pin::<Option<RecordPage>>("reply to a read");
        types.pin::<PageSummary>("reply with a summary");
        types.pin::<(KeyspaceId, ReplicaState)>("stored state of a keyspace");
        types.pin::<Record>("stored record");
    });
}

#[test]
fn keys() {
    let mut frozen = Frozen::open("counter-keys");
    frozen.same("state", &REPLICAS.stored_key(&[]));
    let row = |key, id| RECORDS.stored_key(&stored_key(KeyspaceId(0x0102), key, id));
    frozen.same("fold", &row(b"8 bytes!", RecordId::Fold));
    frozen.same(
        "lane",
        &row(b"eleven byte", RecordId::Subtotal(GENERATION, 5)),
    );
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
    let subtotal = RecordKind::Subtotal {
        generation: GENERATION,
        number: 5,
        additions: 6,
    };
    let subtotal = author.record(b"key", subtotal, -42);
    let fold = author.record(b"key", RecordKind::Fold { floor: GENERATION }, 1 << 70);
    let verify = |record: Record| record.is_genuine(entry, b"key", &cluster.root);
    frozen.signed("lane", &subtotal, verify);
    frozen.signed("fold", &fold, verify);

    let page = RecordPage {
        closed: GENERATION,
        counters: vec![("key".into(), vec![fold, subtotal])],
        last: None,
    };
    frozen.same("digest of a page", &page_digest(&page));
}
