//! What the vote sends, signs and stores, held to the bytes of past releases.

use std::collections::BTreeMap;

use super::batch::{BatchId, Entry, Payload, Position, Winner, realm};
use super::eviction::{Attempt, Directive, Notice};
use super::message::{AskReply, NoticeReply, PeerMessage, VotingRequest};
use super::query::{Answer, Query, Statement, Subject};
use super::server::stored::{Acceptor, Anchor, BorrowedTolerance, Record, rows};
use super::server::tables;
use super::submission::{self, Contents, Read, RowsDigest, Submission, SubmissionId};
use super::submission::{Update, Verdict, Write};
use crate::golden::{Cluster, Frozen, Types};
use crate::gossip::{Conviction, Event, Head};
use crate::ids::{Digest, KeyEpoch, KeyspaceId, NodeId};

#[test]
fn types() {
    Types::check("voting", |types| {
        types.pin::<VotingRequest>("request");
        types.pin::<AskReply>("reply to a query");
        types.pin::<NoticeReply>("reply to a notice of eviction");
        types.pin::<Vec<SubmissionId>>("reply with undone transactions");
        types.pin::<PeerMessage>("message between members");
        types.pin::<Payload>("payload of an event");
        types.pin::<Contents>("contents of a transaction");
        types.pin::<Anchor>("stored position");
        types.pin::<Acceptor>("stored acceptor");
        types.pin::<Record>("stored history of a round");
        types.pin::<(u64, Entry)>("stored entry of the outbox");
        types.pin::<BTreeMap<NodeId, u64>>("stored last winners");
        types.pin::<BorrowedTolerance>("stored tolerance of a copied state");
        types.pin::<Vec<Verdict>>("stored outcome");
        types.pin::<BTreeMap<Attempt, Notice>>("stored notices of eviction");
    });
}

#[test]
fn keys() {
    let mut frozen = Frozen::open("voting-keys");
    for (label, table, key) in [
        ("catalog, first state", tables::STATE[0], rows::CATALOG),
        (
            "winners, second state",
            tables::STATE[1],
            rows::LAST_WINNERS,
        ),
        ("history", tables::HISTORY, &[]),
        ("log", tables::LOG, &[]),
        ("outbox", tables::OUTBOX, &[]),
        ("stray events", tables::STRAYS, &[]),
        ("position", tables::RECORDS, tables::LEDGER_KEY),
        ("acceptor", tables::RECORDS, tables::ACCEPTOR_KEY),
        ("proof", tables::RECORDS, tables::PROOF_KEY),
        ("evictions", tables::RECORDS, tables::EVICTIONS_KEY),
        ("borrowed", tables::RECORDS, tables::BORROWED_KEY),
        ("undone", tables::RECORDS, tables::UNDONE_KEY),
    ] {
        frozen.same(label, &table.stored_key(key));
    }
    let id = format!("258-{}", "ab".repeat(32)).parse().unwrap();
    frozen.same("outcome", &rows::outcome(id));
    frozen.same("key", &rows::data(KeyspaceId(0x0102), b"key"));
    frozen.same("value", &submission::stored_value(KeyEpoch(3), b"value"));
}

#[test]
fn signatures() {
    let (cluster, mut frozen) = (Cluster::load(), Frozen::open("voting-signed"));
    let (root, key, keyspace) = (
        &cluster.root,
        &cluster.node.key,
        cluster.keyspace("voting").id,
    );
    let stored = submission::stored_value(KeyEpoch(0), b"value");
    let update = Update {
        reads: vec![Read::key(keyspace, "read".into(), Some(&stored))],
        writes: vec![Write {
            keyspace,
            key: "written".into(),
            stored: Some(stored),
        }],
    };
    let contents = Contents {
        expires: 500,
        nonce: [9; 16],
        names: [(keyspace, "voting".to_owned())].into(),
        updates: vec![update],
    };
    let (id, signed) = Submission::sign(&contents, &cluster.client);
    frozen.signed("transaction", &signed, |it| it.authorize(root).is_ok());
    frozen.same("id of the transaction", &id.to_string());
    let rows = RowsDigest::default().with(b"a", b"1").with(b"b", b"2");
    frozen.same("digest of rows", &rows);

    let query = Query::new(Subject::Value(keyspace, "key".into())).digest();
    let answer = Answer::Value(Some("value".into()));
    let statement = |round| Statement::new(root.cluster(), query, round, &answer);
    let answered = (12, statement(12).sign(key));
    frozen.signed("answer", &answered, |(round, signature)| {
        statement(round).verify(&key.public(), &signature)
    });

    let attempt = Attempt {
        number: 2,
        nonce: 3,
    };
    let members = [NodeId(4)].into();
    let notice = Notice::sign(&cluster.authority, attempt, members, Directive::Release);
    frozen.signed("notice of eviction", &notice, |it| it.verify(root));

    let realm = realm(root.cluster());
    let [first, second] = ["one", "other"].map(|payload| {
        let (author, heads) = ((Cluster::NODE, key), BTreeMap::new());
        Event::sign(realm, author, Head::default(), 1, heads, payload.into()).header
    });
    let winner = Winner::Batch(BatchId {
        round: Some(0),
        event: first.id(realm),
    });
    frozen.same("digest of the order", &Position::default().then(&winner));
    let conviction = Entry::Conviction(Box::new(Conviction { first, second }));
    let ids = [conviction, Entry::Barrier(Digest::of(b"barrier"))];
    let ids = ids.map(|entry| entry.verify(root).unwrap().id());
    frozen.same("ids of entries", &ids);
}
