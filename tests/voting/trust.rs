//! What clients believe, and what nodes let them do.

use quorate::{AbortReason, ErrorKind, TransactionStatus};
use quorate_protocol::catalog::Change;
use quorate_protocol::codec::{decode, encode};
use quorate_protocol::gossip::{self, Event, Head, Heads, Log};
use quorate_protocol::identity::{Credential, DAY, Grant, Right, Terms};
use quorate_protocol::ids::KeyEpoch;
use quorate_protocol::runtime::{Refusal, Service, Step, Table};
use quorate_protocol::voting;
use quorate_protocol::voting::batch::{Batch, BatchId, Entry, Payload};
use quorate_protocol::voting::message::{
    Acceptance, Ask, AskReply, Ballot, PaxosMessage, PeerMessage,
};
use quorate_protocol::voting::query::{Answer, Query, Subject};
use quorate_protocol::voting::submission::{Contents, Submission, Update, Write, stored_value};
use quorate_simulator::check::Registers;
use quorate_simulator::{Client, Cluster, Content, Host, Nemesis, Verdict, seeds};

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

/// The first event of a node's chain, in which it proposes a batch that it has not checked.
fn first_event(step: &Step, round: Option<u64>, entries: Vec<Entry>) -> Event {
    let payload = encode(&Payload {
        batch: Some(Batch { round, entries }),
        ..Payload::default()
    });
    let realm = voting::realm(step.catalog().cluster);
    let signer = (step.id, &step.credential.key);
    Event::sign(realm, signer, Head::default(), 1, Heads::new(), payload)
}

/// A node that sends nothing but what the test has it send.
fn silent() -> Liars {
    Liars::new(Tricks {
        withheld_share: 1.0,
        ..Tricks::default()
    })
}

fn ask(
    cluster: &mut Cluster,
    client: &Client,
    subject: Subject,
    submission: Option<Submission>,
) -> Result<AskReply, Refusal> {
    let ask = Ask {
        submission,
        ..Ask::new(Query::new(subject), SECOND / 10)
    };
    let operation = client.link.cluster_operation();
    let mut fanout = operation.fanout();
    fanout.send(N1, ask);
    cluster.run(fanout.next_answer()).unwrap().1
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
        let mut cluster = builder(1, 4)
            .epidemic()
            .wrap_servers(N4, silent().recruit())
            .build();
        let author = cluster.issue_client("someone", &[grant]);
        let entries = vec![Entry::Submission(write_by(&cluster, &author, KEYSPACE))];
        cluster.inspect(N4, |step| {
            let event = first_event(step, None, entries);
            let push = PeerMessage::Gossip(gossip::Message::Push(vec![event]), None);
            step.send([N1, N2, N3], &push);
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

#[test]
fn a_lying_sequencer_cannot_pass_a_transaction_with_an_expired_certificate() {
    for (days_later, is_allowed) in [(0, true), (3, false)] {
        let mut cluster = builder(1, 4).wrap_servers(N4, silent().recruit()).build();
        let rights = [Grant::on(Right::Write, KEYSPACE)].into_iter().collect();
        let author = cluster.issue(&Terms::client("old", rights, cluster.now() + DAY));
        for node in cluster.nodes() {
            cluster.set_clock(node, cluster.now() + days_later * DAY);
        }
        let entries = vec![Entry::Submission(write_by(&cluster, &author, KEYSPACE))];
        cluster.inspect(N4, |step| {
            let event = first_event(step, Some(1), entries.clone());
            let acceptance = Acceptance {
                ballot: Ballot {
                    number: 1,
                    node: N4,
                },
                batch: BatchId {
                    round: Some(1),
                    event: event.header.id(voting::realm(step.catalog().cluster)),
                },
            };
            for message in [
                PeerMessage::Gossip(gossip::Message::Push(vec![event]), None),
                PeerMessage::Ordering(PaxosMessage::Accepted(acceptance)),
                PeerMessage::Forward(entries),
            ] {
                step.send([N1, N2, N3], &message);
            }
        });
        cluster.run_for(SECOND);
        let ledger = at(&mut cluster, N1);
        put(&mut cluster, &ledger, "other", "commits go on");
        assert_eq!(get(&mut cluster, &ledger, "k").is_some(), is_allowed);
    }
}

#[test]
fn a_node_that_serves_false_reads_cannot_make_transactions_abort_for_ever() {
    let mut cluster = builder(1, 4).build();
    let ledger = remote(&mut cluster);
    put(&mut cluster, &ledger, "k", "true");
    put(&mut cluster, &ledger, "k", "true");
    let liar = Host::Node(named_by(&mut cluster, N1, "voting_sequencer")[0]);
    cluster.intercept(move |message| {
        if let Content::Reply {
            answer: Ok(body), ..
        } = &mut message.content
            && let Ok(
                mut reply @ AskReply {
                    answer: Answer::Value(_),
                    ..
                },
            ) = decode(body)
            && message.from == liar
        {
            reply.answer = Answer::Value(None);
            *body = encode(&reply);
        }
        Verdict::Deliver
    });
    let mut attempt = || {
        let mut transaction = ledger.begin();
        let seen = cluster.run(transaction.get(bytes("k"))).unwrap();
        transaction.put(bytes("copy"), seen);
        cluster.run(transaction.commit()).is_ok()
    };
    assert!(!attempt());
    assert!((0..8).any(|_| attempt()));
    cluster.stop_intercepting();
    assert_eq!(get(&mut cluster, &ledger, "copy").as_deref(), Some("true"));
}

#[test]
fn a_chain_that_was_skipped_to_a_place_goes_on_only_from_that_very_event() {
    let mut cluster = builder(1, 2).build();
    let (key, realm) = (
        cluster.credential(N2).key.clone(),
        voting::realm(cluster.catalog().cluster),
    );
    let sign = |after, payload: u8| {
        Event::sign(realm, (N2, &key), after, 1, Heads::new(), encode(&payload))
    };
    let head = |event: &Event| Head {
        sequence: 1,
        digest: event.header.id(realm).digest,
    };
    let [vouched, other] = [1, 2].map(|fork| head(&sign(Head::default(), fork)));
    cluster.inspect(N1, |step| {
        let mut log = Log::<u8>::open(step, realm, Table::new(Service::Gossip, 15)).unwrap();
        log.admit([(N2, key.public())]);
        log.skip_to(&mut step.storage, N2, vouched);
        for (after, accepted) in [(other, 0), (vouched, 1)] {
            let push = gossip::Message::Push(vec![sign(after, 3)]);
            let received = gossip::receive(&mut log, &mut step.storage, N2, push).unwrap();
            assert_eq!(received.events.len(), accepted);
        }
    });
}

#[test]
fn fresh_reads_and_writes_are_linearizable_under_faults() {
    let mut completed = 0;
    seeds("fresh_reads_and_writes_are_linearizable", 4, |seed| {
        let (mut cluster, history) = (
            builder(seed, 3 + seed as usize % 3).build(),
            Registers::new(),
        );
        let clients = [
            cluster.client(),
            cluster.client(),
            cluster.client_at(N1, cluster.admin()),
        ];
        let tasks = clients.iter().enumerate().map(|(number, client)| {
            let ledger = handle(&cluster, client).with_timeout(SECOND);
            let (history, link) = (history.clone(), client.link.clone());
            cluster.spawn(client, async move {
                for turn in 0..4 {
                    let value = bytes(format!("{number}/{turn}"));
                    let call = history.put("k", Some(&value));
                    if ledger.put(bytes("k"), Some(value)).await.is_ok() {
                        call.done();
                    }
                    link.sleep(SECOND / 10).await;
                    let call = history.get("k");
                    if let Ok(value) = ledger.get(bytes("k")).await {
                        call.saw(value.as_deref());
                    }
                }
            })
        });
        let tasks: Vec<_> = tasks.collect();
        cluster.unleash(Nemesis {
            max_down: 1,
            ..Nemesis::default()
        });
        cluster.join(tasks);
        history.check().unwrap();
        completed += history.completed();
    });
    assert!(completed > 0);
}

#[test]
fn a_write_that_commits_but_cannot_be_attested_is_in_doubt() {
    let mut cluster = builder(1, 4).build();
    cluster.intercept(|message| match &message.content {
        Content::Request(request)
            if request.service == Service::Gossip
                && matches!(decode(&request.body), Ok(PeerMessage::Signed { .. })) =>
        {
            Verdict::Drop
        }
        _ => Verdict::Deliver,
    });
    let client = cluster.client();
    let ledger = handle(&cluster, &client);
    let put = cluster.spawn(&client, async move {
        ledger.put(bytes("k"), Some(bytes("v"))).await
    });
    let near = at(&mut cluster, N1);
    cluster.run_for(SECOND / 4);
    assert_eq!(get(&mut cluster, &near, "k").as_deref(), Some("v"));
    let error = cluster.join([put]).remove(0).unwrap_err();
    assert!(error.may_have_happened(), "{error}");
}
