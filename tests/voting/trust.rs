//! What clients believe, and what nodes let them do.

use quorate::{AbortReason, ErrorKind, TransactionStatus};
use quorate_replication::catalog::Change;
use quorate_replication::codec::encode;
use quorate_replication::gossip::{self, Event, Head, Heads};
use quorate_replication::identity::{Credential, DAY, Grant, Right, Terms};
use quorate_replication::ids::KeyEpoch;
use quorate_replication::protocol::{Refusal, Service};
use quorate_replication::voting;
use quorate_replication::voting::batch::{Batch, Entry, Payload};
use quorate_replication::voting::message::{Ask, Peer, Reply, Request};
use quorate_replication::voting::query::{Query, Subject};
use quorate_replication::voting::submission::{Contents, Submission, Update, Write, stored_value};
use quorate_simulator::{Client, Cluster};

use crate::liar::{Liars, Tricks};
use crate::support::*;

/// A write that skips the checks that a client makes of itself.
fn write_by(cluster: &Cluster, author: &Credential, name: &str) -> Submission {
    let keyspace = cluster.keyspace(KEYSPACE);
    let write = Write {
        keyspace,
        key: bytes("k"),
        stored: Some(stored_value(KeyEpoch(0), b"intruder")),
    };
    let contents = Contents {
        expires: 1000,
        nonce: [0; 16],
        names: [(keyspace, name.to_owned())].into(),
        updates: vec![Update {
            reads: Vec::new(),
            writes: vec![write],
        }],
    };
    Submission::sign(&contents, author).1
}

fn ask(
    cluster: &mut Cluster,
    client: &Client,
    subject: Subject,
    submission: Option<Submission>,
) -> Result<Reply, Refusal> {
    let ask = Ask {
        query: Query::new(subject),
        submission,
        is_entrusted: false,
        is_tentative: false,
        signatures: 0,
        hold: SECOND / 10,
        not_before: 0,
    };
    let operation = client.link.cluster_operation();
    let mut round = operation.round(Service::Voting);
    round.ask(N1, &Request::Ask(Box::new(ask)));
    cluster.run(round.next_answer()).unwrap().1
}

#[test]
fn nodes_check_the_rights_of_whoever_asks_and_whoever_signed() {
    let mut cluster = builder(1, 3).build();
    let (admin, keyspace) = (cluster.client(), cluster.keyspace(KEYSPACE));
    let reader = cluster.issue_client("reader", &["read:ledger", "write:default"]);
    let writer = cluster.issue_client("writer", &["write:ledger"]);
    let revoked = cluster.issue_client("revoked", &["write:ledger"]);
    let rights = [Grant::on(Right::Write, KEYSPACE)].into_iter().collect();
    let expired = cluster.issue(&Terms::client("expired", rights, cluster.now() + DAY));
    change(
        &mut cluster,
        Change::Revoke {
            name: "revoked".into(),
            rights: None,
        },
    );
    cluster.run_for(SECOND);
    cluster.set_clock(N1, cluster.now() + 2 * DAY);

    for author in [reader.clone(), revoked, expired, cluster.credential(N2)] {
        let submission = write_by(&cluster, &author, KEYSPACE);
        let refusal = ask(&mut cluster, &admin, Subject::Round, Some(submission)).unwrap_err();
        assert!(matches!(refusal, Refusal::NotPermitted(_)), "{refusal:?}");
    }
    let misnamed = write_by(&cluster, &reader, "default");
    ask(&mut cluster, &admin, Subject::Round, Some(misnamed)).unwrap();
    let writer = cluster.client_as(writer);
    for subject in [Subject::Value(keyspace, bytes("k")), Subject::Copy(None)] {
        let refusal = ask(&mut cluster, &writer, subject, None).unwrap_err();
        assert!(matches!(refusal, Refusal::NotPermitted(_)), "{refusal:?}");
    }
    assert_converge(&mut cluster, &[N1, N2, N3]);
    let ledger = handle(&cluster, &admin);
    assert_eq!(get(&mut cluster, &ledger, "k"), None);
}

#[test]
fn nobody_votes_for_a_batch_with_an_unauthorised_transaction() {
    for (grant, is_allowed) in [("read:ledger", false), ("write:ledger", true)] {
        let silent = Liars::new(Tricks {
            withheld_share: 1.0,
            ..Tricks::default()
        });
        let mut cluster = builder(1, 4)
            .epidemic()
            .wrap_servers(N4, silent.recruit())
            .build();
        let author = cluster.issue_client("someone", &[grant]);
        let entries = vec![Entry::Submission(write_by(&cluster, &author, KEYSPACE))];
        let batch = Some(Batch {
            round: None,
            entries,
        });
        let payload = encode(&Payload {
            batch,
            ..Payload::default()
        });
        cluster.inspect(N4, |step| {
            let (realm, signer) = (
                voting::realm(step.catalog().cluster),
                (N4, &step.credential.key),
            );
            let event = Event::sign(realm, signer, Head::default(), 1, Heads::new(), payload);
            let push = Peer::Gossip(gossip::Message::Push(vec![event]), None);
            step.send([N1, N2, N3], Service::Gossip, &push);
        });
        cluster.run_for(SECOND);
        let ledger = at(&mut cluster, N1);
        put(&mut cluster, &ledger, "other", "commits go on");
        assert_eq!(get(&mut cluster, &ledger, "k").is_some(), is_allowed);
        assert_eq!(
            findings(&mut cluster, N1).contains("that n4 proposed"),
            !is_allowed
        );
    }
}

#[test]
fn a_transaction_that_a_revocation_overtakes_aborts() {
    let mut cluster = builder(1, 4).epidemic().build();
    let mallory = cluster.issue_client("mallory", &["write:ledger"]);
    let client = cluster.client_at(N4, mallory);
    let near = handle(&cluster, &client);
    cluster.isolate(N4);
    let id = submit(&mut cluster, &near, "k", "late");
    change(
        &mut cluster,
        Change::Revoke {
            name: "mallory".into(),
            rights: None,
        },
    );
    cluster.heal();
    let far = remote(&mut cluster);
    assert_eq!(
        cluster.run(far.wait(id)).unwrap(),
        TransactionStatus::Aborted(AbortReason::Revoked)
    );
    assert_converge(&mut cluster, &[N1, N2, N3, N4]);
    assert_eq!(
        cluster.run(near.put(bytes("k"), None)).unwrap_err().kind(),
        ErrorKind::NotPermitted
    );
}

#[test]
fn a_client_needs_one_signature_more_than_its_tolerance_and_one_node_can_relay_them() {
    let liars = Liars::new(Tricks {
        forges: true,
        equivocate_from: DAY,
        ..Tricks::default()
    });
    let mut cluster = builder(1, 4).wrap_servers(N4, liars.recruit()).build();
    let client = cluster.client();
    let ledger = handle(&cluster, &client);
    for node in [N2, N3, N4] {
        cluster.cut(&client, node);
    }
    put(&mut cluster, &ledger, "k", "true");
    assert_eq!(get(&mut cluster, &ledger, "k").as_deref(), Some("true"));

    cluster.heal();
    for node in [N1, N2, N3] {
        cluster.cut(&client, node);
    }
    let error = cluster.run(ledger.get(bytes("k"))).unwrap_err();
    assert!(error.to_string().contains("too few had signed"), "{error}");
    let error = cluster.run(ledger.put(bytes("k"), None)).unwrap_err();
    assert!(error.may_have_happened(), "{error}");
    assert_eq!(
        get(&mut cluster, &ledger.with_tolerance(0), "k").as_deref(),
        Some("1000000")
    );
}
