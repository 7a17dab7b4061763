//! What a reader, a writer and a node may each do.

use std::sync::Arc;

use quorate_engine::ErrorKind;
use quorate_protocol::ids::{Epoch, NodeId};
use quorate_protocol::policy::Policy;
use quorate_protocol::quorum::Handle;
use quorate_protocol::quorum::intent::{Change, Intent, ReadSet};
use quorate_protocol::quorum::message::{
    Accuse, Decide, Discard, Fault, Fetch, Inquire, LocalRequest, Prepare, QuorumRequest, Read,
    Target, Want,
};
use quorate_protocol::quorum::outcome::{Decision, Outcome};
use quorate_protocol::quorum::server::tables::INTENTS;
use quorate_protocol::quorum::version::{Ballot, Version};
use quorate_protocol::runtime::{InKeyspace, Link, Refusal, Request, Writes};
use quorate_simulator::Verdict;

use crate::world::{SECOND, World, bytes, request_of};

fn policies() -> [Policy; 2] {
    [Policy::quorum(), Policy::quorum().faulty(1)]
}

fn client_with(world: &mut World, grant: &str) -> (Link, Handle) {
    let credential = world.issue_client("limited", &[grant]);
    let client = world.client_as(credential);
    (client.link.clone(), world.handle_of(&client))
}

/// Leaves a write on the nodes, with no word of how it ended.
fn abandon(world: &mut World, atomically: bool) {
    let (client, handle) = world.new_client();
    let host = client.host;
    world.intercept(move |message| match request_of(message) {
        Some(QuorumRequest::Prepare(_)) if message.to == host => Verdict::Drop,
        _ => Verdict::Deliver,
    });
    let writes = Writes::from([(bytes("k"), Some(bytes("abandoned")))]);
    world.spawn(&client, async move {
        if atomically {
            handle.apply_batch(writes).await
        } else {
            handle.load(writes).await
        }
    });
    world.run_for(SECOND / 10);
    world.kill(&client);
}

#[test]
fn a_reader_gets_past_an_unfinished_write_and_cannot_write() {
    for policy in policies() {
        let mut world = World::on(4, policy);
        abandon(&mut world, false);
        let (_, reader) = client_with(&mut world, "read:data");
        assert_eq!(
            world.run(reader.get(bytes("k"))).unwrap(),
            Some(bytes("abandoned"))
        );
        assert!(world.elapsed() < 3 * SECOND);
        let error = world.run(reader.put(bytes("k"), None)).unwrap_err();
        assert_eq!(
            (error.kind(), error.may_have_happened()),
            (ErrorKind::NotPermitted, false)
        );
    }
}

#[test]
fn a_writer_gets_past_a_dead_transaction_and_cannot_read() {
    for policy in policies() {
        let mut world = World::on(4, policy);
        abandon(&mut world, true);
        let (_, writer) = client_with(&mut world, "write:data");
        world
            .run(writer.put(bytes("k"), Some(bytes("blind"))))
            .unwrap();
        assert!(world.elapsed() < SECOND);
        assert_eq!(
            world.run(writer.get(bytes("k"))).unwrap_err().kind(),
            ErrorKind::NotPermitted
        );
        assert_eq!(world.get("k"), Some(bytes("blind")));
    }
}

#[test]
fn any_read_clears_an_abandoned_write_that_nodes_may_not_decide() {
    let mut world = World::on(4, Policy::quorum().faulty(1));
    abandon(&mut world, false);
    world.run_for(12 * SECOND);
    assert!(world.findings(NodeId(1)).contains("unfinished write"));
    assert_eq!(world.get("another key"), None);
    world.run_for(SECOND);
    assert_eq!(world.gauge(NodeId(1), "undecided_writes"), 0);
}

#[test]
fn a_high_promise_does_not_keep_an_abandoned_write_undecided() {
    let mut world = World::on(4, Policy::quorum().faulty(1));
    abandon(&mut world, true);
    let (key, _) = world.records(NodeId(1), INTENTS).pop().unwrap();
    let request = Inquire {
        version: Version::from_bytes(&key).unwrap(),
        ballot: Some(Ballot {
            number: 1 << 40,
            nonce: 0,
        }),
        show_intent: false,
    };
    let keyspace = world.keyspace;
    let operation = world.client().link.operation(keyspace);
    operation.notify_all(world.nodes(), InKeyspace { keyspace, request });
    world.settle();
}

#[test]
fn nobody_can_write_by_pretending_to_finish_a_write() {
    for policy in policies() {
        let mut world = World::on(4, policy);
        world.put("k", "safe");
        let epoch = world.catalog().keyspaces[&world.keyspace].changed;
        let version = Version {
            time: u64::MAX,
            ..Version::first_of(epoch)
        };
        let changes = vec![Change {
            key: bytes("k"),
            content: None,
        }];
        let intent = Arc::new(Intent {
            version,
            changes,
            read_set: ReadSet::default(),
            signed: None,
        });
        let outcome = Outcome::COMMIT;
        let mut requests = vec![
            QuorumRequest::Prepare(Prepare {
                intent: intent.clone(),
                parts: Vec::new(),
                by_writer: true,
            }),
            QuorumRequest::Prepare(Prepare {
                intent,
                parts: Vec::new(),
                by_writer: false,
            }),
            QuorumRequest::Decide(Decide {
                version,
                decision: Decision {
                    outcome,
                    signed: None,
                },
            }),
            QuorumRequest::Local(LocalRequest::Discard(Discard(version))),
        ];
        let mut links = vec![client_with(&mut world, "read:data").0];
        if world.policy().faulty() > 0 {
            links.push(world.node_link(NodeId(2)));
            requests
                .iter()
                .for_each(|request| assert_refused(&mut world, &links[0], request));
            requests.push(QuorumRequest::Inquire(Inquire {
                version,
                ballot: Some(Ballot::WRITER),
                show_intent: false,
            }));
        }
        requests
            .iter()
            .for_each(|request| assert_refused(&mut world, &links[links.len() - 1], request));
        assert_eq!(world.get("k"), Some(bytes("safe")));
    }
}

#[test]
fn a_request_cannot_ask_for_unbounded_work() {
    let mut world = World::on(3, Policy::quorum());
    let link = world.client().link;
    let read = |keys| {
        QuorumRequest::Read(Read {
            target: Target::Keys(keys),
            want: Want::Most,
            about: Vec::new(),
        })
    };
    let version = Version::first_of(Epoch(u64::MAX));
    for request in [
        read(vec![bytes("k"); 2]),
        read((0..2000_u16).map(|key| bytes(key.to_be_bytes())).collect()),
        QuorumRequest::Fetch(Fetch {
            items: vec![(bytes("k"), version); 2000],
            want: Want::Most,
        }),
        QuorumRequest::Accuse(Accuse {
            node: NodeId(1),
            fault: Fault::Forgery,
            key: Some(bytes([0; 40_000])),
        }),
        QuorumRequest::Inquire(Inquire {
            version,
            ballot: Some(Ballot::WRITER),
            show_intent: false,
        }),
    ] {
        assert_refused(&mut world, &link, &request);
    }
}

/// Any request, where only a refusal is expected.
struct Doomed(QuorumRequest);

impl Request for Doomed {
    type Message = QuorumRequest;
    type Reply = ();

    fn into_message(self) -> QuorumRequest {
        self.0
    }
}

fn assert_refused(world: &mut World, link: &Link, request: &QuorumRequest) {
    let operation = link.operation(world.keyspace);
    let mut fanout = operation.fanout();
    let doomed = InKeyspace {
        keyspace: world.keyspace,
        request: Doomed(request.clone()),
    };
    fanout.send(NodeId(1), doomed);
    let answer = world.run(fanout.next_answer());
    assert!(
        matches!(
            answer,
            Some((_, Err(Refusal::NotPermitted(_) | Refusal::Invalid(_))))
        ),
        "{request:?}: {answer:?}"
    );
}
