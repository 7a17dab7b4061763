//! Old copies of a disk, failed writes, long absences, and messages that come twice.

use std::cell::RefCell;
use std::rc::Rc;
use std::time::Duration;

use quorate::{ErrorKind, ReadMode};
use quorate_protocol::catalog::Change;
use quorate_protocol::ids::NodeId;
use quorate_protocol::policy::Policy;
use quorate_protocol::runtime::{Envelope, Message, Operation, Refusal, Service, Writes};
use quorate_protocol::secrecy::Keyring;
use quorate_protocol::voting::message::Ask;
use quorate_protocol::voting::query::{Query, Subject};
use quorate_protocol::voting::{self, Handle, Settings};
use quorate_simulator::{Builder, Cluster, Content, Host, Verdict, seeds};
use rand::RngExt;

use crate::support::*;

const CAP_BYTES: usize = 32 << 10;

fn styled(seed: u64, nodes: usize) -> Builder {
    match seed % 2 {
        0 => builder(seed, nodes),
        _ => builder(seed, nodes).epidemic(),
    }
}

fn capped(seed: u64) -> Builder {
    let settings = Settings {
        log_bytes: CAP_BYTES,
        history_bytes: CAP_BYTES,
        ..Settings::default()
    };
    let wrap = |builder: Builder, node| builder.wrap_servers(node, with_settings(settings.clone()));
    [N1, N2, N3, N4].into_iter().fold(styled(seed, 4), wrap)
}

/// The size of all that a node's database holds.
fn stored_bytes(cluster: &mut Cluster, node: NodeId) -> usize {
    let database = cluster.database(node);
    let rows = database.iter().map(Result::unwrap);
    rows.map(|(key, value)| key.len() + value.len()).sum()
}

fn state(cluster: &mut Cluster, node: NodeId) -> (u64, String) {
    let digest = cluster.inspect(node, |step| voting::state_digest(&step.storage).unwrap());
    (round(cluster, node), digest.to_string())
}

#[test]
fn a_node_started_from_an_older_copy_is_noticed_and_falls_silent() {
    for (seed, writes) in [(0, 3), (1, 3), (2, 0), (3, 0)] {
        let mut cluster = styled(seed, 4).build();
        let ledger = at(&mut cluster, N1);
        put(&mut cluster, &ledger, "k", "early");
        cluster.run_for(SECOND);
        let copy = cluster.disk(N4).fork();
        cluster.restart(N4);
        cluster.run_for(SECOND);
        (0..writes).for_each(|_| put(&mut cluster, &ledger, "k", "late"));

        cluster.restore(N4, &copy);
        let near = at(&mut cluster, N4);
        put(&mut cluster, &near, "k", "last");
        cluster.restart(N4);
        cluster.run_for(3 * SECOND);
        assert!(findings(&mut cluster, N4).contains("has lost state"));
        put(&mut cluster, &ledger, "k", "without n4");
        for node in [N1, N2, N3] {
            // A conviction would show that it had signed something.
            assert_eq!(findings(&mut cluster, node), "");
        }
    }
}

#[test]
fn an_older_copy_that_could_not_know_is_convicted_and_removed() {
    let mut cluster = builder(1, 5).epidemic().build();
    cluster.run_for(SECOND);
    let copy = cluster.disk(N5).fork();
    cluster.isolate(N4);
    let ledger = at(&mut cluster, N5);
    put(&mut cluster, &ledger, "k", "first");

    cluster.heal();
    cluster.partition(&[N1, N2, N3], &[N4, N5]);
    cluster.restore(N5, &copy);
    submit(&mut cluster, &ledger, "other", "second");
    cluster.run_for(2 * SECOND);
    cluster.heal();
    assert!(within(&mut cluster, 10 * SECOND, |cluster| !cluster
        .catalog()
        .members
        .contains_key(&N5)));
    assert_converge(&mut cluster, &[N1, N2, N3, N4]);
    let ledger = at(&mut cluster, N4);
    assert_eq!(get(&mut cluster, &ledger, "k").as_deref(), Some("first"));
}

#[test]
fn a_node_that_dies_while_copying_the_state_has_the_old_one_or_the_new() {
    seeds("a_node_that_dies_while_copying", 2, |seed| {
        let mut cluster = capped(seed).build();
        let ledger = at(&mut cluster, N1);
        put(&mut cluster, &ledger, "gone", "soon");
        assert_converge(&mut cluster, &[N1, N2, N3, N4]);
        let old = state(&mut cluster, N4);
        cluster.crash(N4);
        cluster.run(ledger.put(bytes("gone"), None)).unwrap();
        // Enough for a copy in three parts.
        (0..10).for_each(|key| put(&mut cluster, &ledger, &key.to_string(), vec![key; 250_000]));
        cluster.run_for(2 * SECOND);
        let new = state(&mut cluster, N1);

        cluster.intercept(|message| {
            Verdict::Delay(Duration::from_micros(message.size_bytes() as u64 / 16))
        });
        let (mut partial_copies, mut last) = (0, old.clone());
        for life in 1.. {
            cluster.restart(N4);
            last = Some(state(&mut cluster, N4))
                .filter(|now| *now == last || *now == new)
                .unwrap();
            if last == new {
                break;
            }
            let time = cluster.random().random_range(0..20) + 10 * life;
            cluster.run_for(Duration::from_millis(time));
            partial_copies += usize::from(
                state(&mut cluster, N4) == old && stored_bytes(&mut cluster, N4) > 500_000,
            );
            assert!(life < 200, "{}", describe(&mut cluster, &[N1, N4]));
        }
        assert!(partial_copies > 0, "no crash fell within a copy");
    });
}

#[test]
fn what_a_failed_write_dropped_is_applied_when_it_comes_again() {
    for seed in 0..2 {
        let mut cluster = styled(seed, 4).build();
        let ledger = at(&mut cluster, N1);
        put(&mut cluster, &ledger, "k", "1");
        assert_converge(&mut cluster, &[N1, N2, N3, N4]);
        let before = state(&mut cluster, N4);
        cluster.disk(N4).database.fail_writes(true);
        put(&mut cluster, &ledger, "k", "2");
        cluster.run_for(SECOND);
        assert_eq!(state(&mut cluster, N4), before);

        cluster.disk(N4).database.fail_writes(false);
        assert_converge(&mut cluster, &[N1, N2, N3, N4]);
        cluster.crash(N3);
        put(&mut cluster, &ledger, "k", "3");
        assert_eq!(named_by(&mut cluster, N1, "voting_convicted"), []);
    }
}

#[test]
fn a_peer_that_is_down_for_100_times_the_cap_costs_no_disk_and_catches_up() {
    for seed in 0..2 {
        let mut cluster = capped(seed).build();
        let ledger = at(&mut cluster, N1);
        put(&mut cluster, &ledger, "deleted", "while n4 is away");
        assert_converge(&mut cluster, &[N1, N2, N3, N4]);
        cluster.crash(N4);
        cluster.run(ledger.put(bytes("deleted"), None)).unwrap();
        let mut max_bytes = 0;
        for number in 0..400 {
            put(
                &mut cluster,
                &ledger,
                "k",
                vec![number as u8; CAP_BYTES / 4],
            );
            cluster.run_for(SECOND / 20);
            if number % 10 == 0 {
                max_bytes = max_bytes.max(stored_bytes(&mut cluster, N2));
            }
        }
        // The log and the history have a cap each. A little is kept of each recent round, too.
        assert!(
            max_bytes < 4 * CAP_BYTES + 400 * 200,
            "n2 held {max_bytes} bytes"
        );

        // It catches up while the writes go on, and then its vote is needed.
        cluster.restart(N4);
        let has_caught_up = |cluster: &mut Cluster| {
            put(cluster, &ledger, "k", "meanwhile");
            round(cluster, N4) > 400
        };
        assert!(within(&mut cluster, 10 * SECOND, has_caught_up));
        assert_converge(&mut cluster, &[N1, N2, N3, N4]);
        cluster.crash(N2);
        let near = at(&mut cluster, N4);
        put(&mut cluster, &near, "k", "back");
        assert_eq!(get(&mut cluster, &near, "deleted"), None);
    }
}

#[test]
fn the_log_is_bounded_with_too_few_witnesses_for_a_margin() {
    let mut cluster = capped(0).weights(&[3, 3, 1, 1]).build();
    [N3, N4].into_iter().for_each(|node| cluster.crash(node));
    let ledger = at(&mut cluster, N1);
    (0..20).for_each(|_| put(&mut cluster, &ledger, "k", [0; CAP_BYTES]));
    cluster.run_for(31 * SECOND);
    assert!(gauge(&mut cluster, N1, "gossip_log_bytes") < 5 * CAP_BYTES as u64);
    [N3, N4].into_iter().for_each(|node| cluster.restart(node));
    assert_converge(&mut cluster, &[N1, N2, N3, N4]);
}

#[test]
fn the_log_empties_once_every_member_has_it() {
    let mut cluster = builder(1, 4).build();
    let ledger = remote(&mut cluster);
    (0..50).for_each(|_| put(&mut cluster, &ledger, "k", "v"));
    cluster.run_for(5 * SECOND);
    for node in cluster.nodes() {
        // Each chain keeps its last event.
        assert_eq!(gauge(&mut cluster, node, "gossip_log_events"), 4);
    }
}

#[test]
fn a_dropped_keyspace_leaves_the_disk() {
    let mut cluster = builder(1, 3).keyspace("other", Policy::voting()).build();
    let keyspace = cluster.keyspace("other");
    let other = Handle::new(cluster.client().link, keyspace, Keyring::default());
    let rows = (0..3000).map(|key| (bytes(format!("doomed/{key}")), Some(bytes("v"))));
    cluster
        .run(other.apply_batch(Writes::from_iter(rows)))
        .unwrap();
    let count = |cluster: &mut Cluster| cluster.database(N1).iter().count();
    assert!(within(&mut cluster, SECOND, |cluster| count(cluster) > 3000));
    change(&mut cluster, Change::DropKeyspace { keyspace });
    assert!(within(&mut cluster, 5 * SECOND, |cluster| count(cluster) < 100));
    assert_eq!(
        cluster
            .run(other.get(bytes("doomed/1")))
            .unwrap_err()
            .kind(),
        ErrorKind::NotFound
    );
}

#[test]
fn every_message_can_come_again_after_a_restart_to_no_effect() {
    for seed in 0..2 {
        let mut cluster = styled(seed, 4).build();
        let recorded = Rc::new(RefCell::new(Vec::new()));
        let recorder = Rc::clone(&recorded);
        cluster.intercept(move |message| {
            recorder.borrow_mut().push(message.clone());
            Verdict::Deliver
        });
        let (client, name, policy) = (cluster.client(), "brief".to_owned(), Policy::voting());
        let ledger = handle(&cluster, &client);
        put(&mut cluster, &ledger, "k", "first");
        submit(&mut cluster, &ledger, "k", "second");
        let catalog = change(&mut cluster, Change::CreateKeyspace { name, policy });
        let keyspace = catalog.keyspace_named("brief").unwrap().id;
        cluster.run_for(SECOND);
        cluster.stop_intercepting();
        put(&mut cluster, &ledger, "k", "last");
        let epoch = change(&mut cluster, Change::DropKeyspace { keyspace }).epoch;

        let nodes = cluster.nodes();
        nodes.iter().for_each(|&node| cluster.restart(node));
        for message in recorded.take().into_iter().rev() {
            let (Content::Request(request), Host::Node(to)) = (message.content, message.to) else {
                continue;
            };
            let link = match message.from {
                Host::Node(from) => cluster.node_link(from),
                Host::Client(_) => client.link.clone(),
            };
            resend(&link.cluster_operation(), to, &request);
        }
        let replayed = Rc::new(RefCell::new(0));
        let counter = Rc::clone(&replayed);
        cluster.intercept(move |message| {
            *counter.borrow_mut() +=
                usize::from(message.service() == Service::Voting && message.is_request());
            Verdict::Deliver
        });
        cluster.run_for(3 * SECOND);
        assert!(replayed.take() >= 2);
        assert_converge(&mut cluster, &nodes);
        let ledger = ledger.with_reads(ReadMode::Fresh);
        assert_eq!(get(&mut cluster, &ledger, "k").as_deref(), Some("last"));
        assert_eq!(cluster.catalog().epoch, epoch);
        assert!(
            nodes
                .iter()
                .all(|&node| findings(&mut cluster, node).is_empty())
        );
    }
}

/// Sends the body of a recorded request again, to the service that it was for.
fn resend(operation: &Operation, to: NodeId, request: &Envelope) {
    macro_rules! to_one_of {
        ($($service:ident),*) => {
            match request.service {
                $(Service::$service => {
                    #[derive(serde::Serialize)]
                    struct Body<'a>(Verbatim<'a>);
                    impl Message for Body<'_> {
                        const SERVICE: Service = Service::$service;
                    }
                    operation.notify_all([to], OneWay(Body(Verbatim(&request.body))));
                })*
            }
        };
    }
    to_one_of!(
        Node, Catalog, Gossip, Voting, Quorum, Counter, Causal, Secrecy
    );
}

/// Encodes as exactly these bytes.
struct Verbatim<'a>(&'a [u8]);

impl serde::Serialize for Verbatim<'_> {
    fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        use serde::ser::SerializeTuple;
        let mut tuple = serializer.serialize_tuple(self.0.len())?;
        self.0
            .iter()
            .try_for_each(|byte| tuple.serialize_element(byte))?;
        tuple.end()
    }
}

#[test]
fn a_node_holds_only_so_many_queries_and_others_are_served_meanwhile() {
    let mut cluster = builder(1, 4).build();
    let operation = cluster.client().link.cluster_operation();
    let endless = Ask {
        not_before: u64::MAX,
        ..Ask::new(Query::new(Subject::Round), 10 * SECOND)
    };
    (0..9000).for_each(|_| operation.notify_all([N1], endless.clone()));
    cluster.run_for(SECOND / 10);
    let mut fanout = operation.fanout();
    fanout.send(N1, endless);
    let answer = cluster.run(fanout.next_answer());
    let answer = answer.map(|(node, answer)| (node, answer.map(drop)));
    assert_eq!(answer, Some((N1, Err(Refusal::Overloaded))));
    let near = at(&mut cluster, N1);
    put(&mut cluster, &near, "k", "served");
}
