//! Group commit: no answer leaves before its writes are durable, and the simulator catches one that does.

use std::time::Duration;

use bytes::Bytes;
use quorate_protocol::ids::NodeId;
use quorate_protocol::runtime::{
    Call, Link, Message, Refusal, Request, Server, Service, Step, Table,
};
use quorate_simulator::{Cluster, Content, Nemesis, Verdict, first_failing_seed, seeds};
use serde::Serialize;

const NODE: NodeId = NodeId(1);
const TABLE: Table = Table::new(Service::Node, 15);

/// Asks for the next number. It is encoded as no bytes at all.
#[derive(Serialize)]
struct Draw;

impl Message for Draw {
    const SERVICE: Service = Service::Counter;
}

impl Request for Draw {
    type Message = Self;
    type Reply = u64;

    fn into_message(self) -> Self {
        self
    }
}

/// Hands out numbers, each of which must be new.
struct Dispenser {
    last: u64,
    /// The planted bug: its answers do not wait for its writes.
    skips_sync: bool,
}

impl Server for Dispenser {
    fn handle(&mut self, step: &mut Step, call: &Call, _: &Bytes) -> Result<(), Refusal> {
        self.last += 1;
        match self.skips_sync {
            true => step
                .storage
                .lazily(|storage| storage.save(TABLE, b"", &self.last)),
            false => step.storage.save(TABLE, b"", &self.last),
        }
        step.reply(call.ticket.expecting(&Draw), &self.last);
        Ok(())
    }
}

fn dispensing(seed: u64, skips_sync: bool) -> Cluster {
    let builder = Cluster::builder(seed)
        .nodes(1)
        .wrap_servers(NODE, move |step, _| {
            let last = step.storage.load(TABLE, b"").unwrap().unwrap_or(0);
            vec![(
                &[Service::Counter][..],
                Box::new(Dispenser { last, skips_sync }) as _,
            )]
        });
    builder.build()
}

async fn draw(link: &Link) -> Option<Result<u64, Refusal>> {
    let operation = link.cluster_operation();
    let mut fanout = operation.fanout();
    fanout.send(NODE, Draw);
    fanout.next_answer().await.map(|(_, answer)| answer)
}

fn numbers_drawn_under_faults(seed: u64, skips_sync: bool) -> Vec<u64> {
    let mut cluster = dispensing(seed, skips_sync);
    cluster.unleash(Nemesis::default());
    let link = cluster.client().link;
    cluster.run(async {
        let mut numbers = Vec::new();
        while numbers.len() < 60 {
            numbers.extend(draw(&link).await.and_then(Result::ok));
            link.sleep(Duration::from_millis(10)).await;
        }
        numbers
    })
}

fn check(numbers: Vec<u64>) -> Result<(), Vec<u64>> {
    if numbers.is_sorted_by(|earlier, later| earlier < later) {
        Ok(())
    } else {
        Err(numbers)
    }
}

#[test]
fn no_answer_outruns_its_writes() {
    seeds("no_answer_outruns_its_writes", 30, |seed| {
        check(numbers_drawn_under_faults(seed, false)).unwrap();
    });
}

#[test]
fn crashes_expose_an_answer_that_does() {
    assert!(first_failing_seed(30, |seed| check(numbers_drawn_under_faults(seed, true))).is_some());
}

#[test]
fn a_seed_decides_the_whole_run() {
    let runs = || {
        (0..5)
            .map(|seed| numbers_drawn_under_faults(seed, false))
            .collect::<Vec<_>>()
    };
    let first = runs();
    assert_eq!(first, runs());
    assert!(first.iter().any(|run| *run != first[0]));
}

#[test]
fn a_failed_write_is_refused_and_the_node_recovers_by_itself() {
    let mut cluster = dispensing(0, false);
    let link = cluster.client().link;
    assert_eq!(cluster.run(draw(&link)), Some(Ok(1)));
    cluster.disk(NODE).database.fail_writes(true);
    for _ in 0..3 {
        assert!(matches!(
            cluster.run(draw(&link)),
            Some(Err(Refusal::Storage(_)))
        ));
    }
    assert!(!cluster.status(NODE).report.findings.is_empty());
    cluster.disk(NODE).database.fail_writes(false);
    cluster.run_for(Duration::from_secs(1));
    assert_eq!(cluster.run(draw(&link)), Some(Ok(2)));
    assert!(cluster.status(NODE).report.findings.is_empty());
}

#[test]
fn a_node_that_learns_of_its_rollback_stops_serving_data() {
    let mut cluster = Cluster::builder(0).build();
    let link = cluster.client().link;
    let old = cluster.disk(NODE).fork();
    cluster.run_for(Duration::from_secs(30));
    // The empty request is malformed, but a node finds that out only if it still serves counters.
    assert!(matches!(
        cluster.run(draw(&link)),
        Some(Err(Refusal::Invalid(_)))
    ));
    cluster.restore(NODE, &old);
    cluster.run_for(Duration::from_secs(5));
    for _ in 0..2 {
        assert!(matches!(
            cluster.run(draw(&link)),
            Some(Err(Refusal::NotReady(_)))
        ));
        cluster.restart(NODE);
    }
}

#[test]
fn a_node_cannot_claim_that_a_request_never_reached_it() {
    let mut cluster = dispensing(0, false);
    let link = cluster.client().link;
    cluster.intercept(|message| {
        if let Content::Reply { answer, .. } = &mut message.content {
            *answer = Err(Refusal::Unreachable("honestly".into()));
        }
        Verdict::Deliver
    });
    assert_eq!(cluster.run(draw(&link)), Some(Err(Refusal::Lost)));
    cluster.crash(NODE);
    assert!(matches!(
        cluster.run(draw(&link)),
        Some(Err(Refusal::Unreachable(_)))
    ));
}
