//! What monotonic and causal keyspaces send, sign and store, held to the bytes of past releases.

use bytes::Bytes;

use super::batch::{Batch, Draft, Header, VerifiedBatch, Write};
use super::equivocation::Equivocation;
use super::frontier::{Coverage, Position, Witness};
use super::message::{CausalRequest, Copied, Head, Listing, Loaded, Oldest, Vouched};
use super::saved::{ContextSnapshot, SavedContext};
use super::server::record::ReplicaRecord;
use super::server::tables::{BatchRecord, FeedRecord};
use super::server::versions::Versions;
use crate::golden::{Cluster, Frozen, Types, replay};
use crate::ids::{Digest, KeyEpoch, Time};
use crate::runtime::{InKeyspace, Service};

#[test]
fn types() {
    Types::check("causal", |types| {
        types.pin::<InKeyspace<CausalRequest>>("request");
        types.pin::<Time>("reply to a write");
        types.pin::<Listing>("reply to a read");
        types.pin::<Vec<Batch>>("reply to a fetch");
        types.pin::<Vouched>("reply with a witness");
        types.pin::<Head>("reply with the head");
        types.pin::<Loaded>("reply with a session's contexts");
        types.pin::<Vec<SavedContext>>("reply to the saving of a context");
        types.pin::<Bytes>("reply to the adopting of contexts");
        types.pin::<Oldest>("reply with the oldest key");
        types.pin::<Copied>("reply with a page of contexts");
        types.pin::<Coverage>("reply with the coverage");
        types.pin::<ReplicaRecord>("stored state of a keyspace");
        types.pin::<Versions>("stored versions of a key");
        types.pin::<FeedRecord>("stored row of the feed");
        types.pin::<Header>("stored header");
        types.pin::<BatchRecord>("stored manifest");
        types.pin::<Vec<SavedContext>>("stored contexts");
    });
}

fn batch(cluster: &Cluster, value: &'static str) -> VerifiedBatch {
    let long = Bytes::from(vec![7; 1025]);
    let writes = [("a", Some(value.into())), ("b", None), ("c", Some(long))];
    let writes = writes.map(|(key, value)| Write {
        key: key.into(),
        value,
        reseals: None,
    });
    let draft = Draft {
        keyspace: cluster.keyspace("causal").id,
        nonce: *b"a nonce!",
        time: Cluster::NOW,
        key_epoch: KeyEpoch(0),
        writes: writes.to_vec(),
        ..Draft::default()
    };
    draft.sign(&cluster.client)
}

#[test]
fn a_node_replies_and_stores_as_a_release_did() {
    let mut frozen = Frozen::open("causal-replay");
    let requests = ["write", "save a context", "read"];
    replay(&mut frozen, Service::Causal, "causal", &requests);
}

#[test]
fn signatures() {
    let (cluster, mut frozen) = (Cluster::load(), Frozen::open("causal-signed"));
    let (root, entry) = (&cluster.root, cluster.keyspace("causal"));
    let (one, other) = (batch(&cluster, "value"), batch(&cluster, "another"));
    frozen.signed("batch", one.batch(), |it| it.verify(root, entry).is_ok());

    let equivocation = Equivocation::between(&one, &other).unwrap();
    let proof = Bytes::copy_from_slice(equivocation.proof());
    frozen.signed("proof of equivocation", &proof, |proof| {
        Equivocation::check(&proof, root, entry).is_some()
    });

    let witness = Witness::new(entry, &cluster.node, Position(9));
    frozen.signed("witness", &witness, |witness| {
        witness.is_from(Cluster::NODE, &cluster.catalog, entry)
    });

    let snapshot = ContextSnapshot {
        keyspace: entry.id,
        session: "session".to_owned(),
        resets: 2,
        replaces: vec![Digest::of(b"earlier")],
        ..ContextSnapshot::default()
    };
    frozen.signed("context", &snapshot.sign(&cluster.client), |saved| {
        saved.owner(root, entry.id).is_some()
    });
}
