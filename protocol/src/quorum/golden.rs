//! What quorum keyspaces send, sign and store, held to the bytes of past releases.

use bytes::Bytes;

use super::intent::{Change, Content, Guards, Intent, Seen};
use super::message::{Ask, Journal, Receipt, Request, Standing, Status, Summary, Verdict, View};
use super::outcome::{Commit, Outcome, Row, Skipped};
use super::part::Part;
use super::proof::{Notary, Stamp, Verified};
use super::server::tables::{Fate, Holding, Ledger, Representative};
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
        types.pin::<Request>("request");
        types.pin::<InKeyspace<Ask>>("request");
        types.pin::<Stamp>("reply with the clock");
        types.pin::<View>("reply to a read");
        types.pin::<Vec<Option<Part>>>("reply to a fetch");
        types.pin::<Receipt>("reply to a prepare");
        types.pin::<(Verdict, Version)>("reply to a check of a read set");
        types.pin::<Standing>("reply to a ballot");
        types.pin::<Status>("reply with the status");
        types.pin::<Journal>("reply with the journal");
        types.pin::<Vec<Commit>>("reply with commits");
        types.pin::<Summary>("reply with a summary");
        types.pin::<Vec<(Bytes, Row)>>("reply with rows that lack a piece");
        types.pin::<Option<Bytes>>("reply to a check of stored rows");
        types.pin::<()>("empty reply");
        types.pin::<Ledger>("stored state of a keyspace");
        types.pin::<Representative>("stored row");
        types.pin::<Holding>("stored intent");
        types.pin::<Fate>("stored transaction record");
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
    let notary = Notary {
        catalog: &cluster.catalog,
        entry: cluster.keyspace("quorum"),
        credential: &cluster.client,
        verified: &Verified::default(),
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
    let mut guards = Guards::default();
    guards.keys.insert("read".into(), Seen::default());
    let mut intent = Intent {
        version: VERSION,
        changes: changes.to_vec(),
        guards,
        signed: None,
    };
    notary.sign_intent(&mut intent);
    frozen.signed("intent", &intent, |intent| {
        notary.check_stamp(&notary.stamp(&intent))
    });

    let outcome = Outcome::Commit(Skipped::default());
    let ballot = Ballot { round: 4, nonce: 9 };
    let proposal = notary.propose(VERSION, ballot, outcome.clone());
    frozen.signed("proposal", &(VERSION, proposal), |(version, proposal)| {
        notary.check_proposal(version, &proposal)
    });
    let decided = (VERSION, notary.decide(VERSION, outcome));
    frozen.signed("decision", &decided, |(version, decision)| {
        notary.check_decision(version, &decision)
    });

    let commit = Commit {
        stamp: notary.stamp(&intent),
        decision: decided.1,
        changes: intent.changes,
    };
    let row = notary.rows_of(&commit).unwrap().remove(1);
    frozen.signed("row with its Merkle path", &row, |row| {
        notary.check_row(&"b".into(), &row)
    });
}
