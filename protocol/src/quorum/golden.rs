//! What quorum keyspaces send, sign and store, held to the bytes of past releases.

use bytes::Bytes;

use super::intent::{Change, Content, Intent, ReadSet, Seen};
use super::message::{
    AcceptorState, Journal, PrepareReply, QuorumRequest, ReplicaStatus, Summary, ValidateReply,
    View,
};
use super::outcome::{Commit, Outcome, Row, Skipped};
use super::part::Part;
use super::server::tables::{ReplicaMeta, Representative, StoredIntent, TransactionRecord};
use super::signed::Stamp;
use super::signing::{SignatureCache, Signer, Verifier, stamp_of};
use super::version::{Ballot, Kind, Version};
use crate::golden::{Cluster, Frozen, Types, replay};
use crate::ids::{Digest, Epoch, KeyEpoch};
use crate::runtime::{InKeyspace, Service};

const VERSION: Version = Version {
    epoch: Epoch(2),
    time: Cluster::NOW.0,
    nonce: 77,
    kind: Kind::Transaction,
};

#[test]
fn types() {
    Types::check("quorum", |types| {
        types.pin::<InKeyspace<QuorumRequest>>("request");
        types.pin::<Stamp>("reply with the clock");
        types.pin::<View>("reply to a read");
        types.pin::<Vec<Option<Part>>>("reply to a fetch");
        types.pin::<PrepareReply>("reply to a prepare");
        types.pin::<ValidateReply>("reply to a check of a read set");
        types.pin::<AcceptorState>("reply to a ballot");
        types.pin::<ReplicaStatus>("reply with the status");
        types.pin::<Journal>("reply with the journal");
        types.pin::<Vec<Commit>>("reply with commits");
        types.pin::<Summary>("reply with a summary");
        types.pin::<Vec<(Bytes, Row)>>("reply with rows that lack a piece");
        types.pin::<Option<Bytes>>("reply to a check of stored rows");
        types.pin::<()>("empty reply");
        types.pin::<ReplicaMeta>("stored state of a keyspace");
        types.pin::<Representative>("stored row");
        types.pin::<StoredIntent>("stored intent");
        types.pin::<TransactionRecord>("stored transaction record");
    });
}

#[test]
fn a_node_replies_and_stores_as_a_release_did() {
    let mut frozen = Frozen::open("quorum-replay");
    let requests = [
        "prepare all but one value",
        "promise",
        "commit",
        "summarize",
    ];
    replay(&mut frozen, Service::Quorum, "quorum", &requests);
}

#[test]
fn signatures() {
    let (cluster, mut frozen) = (Cluster::load(), Frozen::open("quorum-signed"));
    let entry = cluster.keyspace("quorum");
    let signer = Signer::new(entry, &cluster.client);
    let verifier = Verifier {
        catalog: &cluster.catalog,
        entry,
        root: &cluster.client.root,
        cache: &SignatureCache::default(),
    };
    let content = Content {
        len: 5,
        key_epoch: KeyEpoch(3),
        digest: Some(Digest::of(b"value")),
    };
    let changes = [("a", Some(content)), ("b", None), ("c", Some(content))];
    let changes = changes.map(|(key, content)| Change {
        key: key.into(),
        content,
    });
    let mut read_set = ReadSet::default();
    read_set.keys.insert("read".into(), Seen::default());
    let mut intent = Intent {
        version: VERSION,
        changes: changes.to_vec(),
        read_set,
        signed: None,
    };
    signer.sign_intent(&mut intent);
    frozen.signed("intent", &intent, |intent| {
        verifier.check_stamp(&stamp_of(entry, &intent))
    });

    let outcome = Outcome::Commit(Skipped::default());
    let ballot = Ballot {
        number: 4,
        nonce: 9,
    };
    let proposal = signer.propose(VERSION, ballot, outcome.clone());
    frozen.signed("proposal", &(VERSION, proposal), |(version, proposal)| {
        verifier.check_proposal(version, &proposal)
    });
    let decided = (VERSION, signer.decide(VERSION, outcome));
    frozen.signed("decision", &decided, |(version, decision)| {
        verifier.check_decision(version, &decision)
    });

    let commit = Commit {
        stamp: stamp_of(entry, &intent),
        decision: decided.1,
        changes: intent.changes,
    };
    let row = verifier.rows_of(&commit).unwrap().remove(1);
    frozen.signed("row with its Merkle path", &row, |row| {
        verifier.check_row(&"b".into(), &row)
    });
}
