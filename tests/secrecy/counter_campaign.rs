//! Counters under random policies, faults, tampering nodes, moves and re-keys.
//!
//! Each addition to a counter is its own power of four, so a total shows how often each counted.

use std::cell::RefCell;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use quorate::ErrorKind;
use quorate_protocol::catalog::Change;
use quorate_protocol::codec::{decode, encode};
use quorate_protocol::counter::{
    CounterRequest, Generation, Handle, ProbeReply, RECORDS, RecordKind, RecordPage,
};
use quorate_protocol::ids::NodeId;
use quorate_protocol::policy::Policy;
use quorate_protocol::runtime::{Link, Random, Refusal, Service, Span, propose};
use quorate_protocol::secrecy::{Keyring, deal, hand_out, rekey};
use quorate_simulator::{
    Cluster, Content, Host, Message, Nemesis, Verdict, first_failing_seed, seeds,
};
use rand::seq::SliceRandom;
use rand::{RngExt, SeedableRng};

use crate::support::{NAME, bytes, counters, gauge, n, seconds};

const COUNTERS: usize = 2;
/// Four to the power of this fits an amount.
const ADDITIONS: usize = 31;

#[derive(Clone, Copy, Debug, PartialEq)]
enum Outcome {
    /// Under way, or failed with an error that says it may have happened.
    InDoubt,
    Acknowledged,
    Failed,
}

#[derive(Default)]
struct History {
    additions: [Vec<Outcome>; COUNTERS],
    /// A counter, the outcomes of its additions when the read began, and the total.
    reads: Vec<(usize, Vec<Outcome>, i128)>,
    errors: Vec<String>,
}

impl History {
    fn check(&self) -> Result<(), String> {
        for (counter, before, total) in &self.reads {
            let outcomes = &self.additions[*counter];
            if *total < 0 || total >> (2 * outcomes.len()) != 0 {
                return Err(format!("{total:#x} has something that nobody added"));
            }
            for (index, outcome) in outcomes.iter().enumerate() {
                match total >> (2 * index) & 3 {
                    0 if before.get(index) == Some(&Outcome::Acknowledged) => {
                        return Err(format!("{total:#x} misses addition {index}"));
                    }
                    1 if *outcome == Outcome::Failed => {
                        return Err(format!(
                            "{total:#x} has addition {index}, which did not happen"
                        ));
                    }
                    0 | 1 => {}
                    _ => return Err(format!("{total:#x} has addition {index} more than once")),
                }
            }
        }
        self.errors.first().cloned().map_or(Ok(()), Err)
    }
}

type Shared = Rc<RefCell<History>>;

fn key(counter: usize) -> Bytes {
    bytes([counter as u8])
}

async fn add(handle: &Handle, history: &Shared, counter: usize) -> quorate::Result<()> {
    let index = history.borrow().additions[counter].len();
    if index == ADDITIONS {
        return Ok(());
    }
    history.borrow_mut().additions[counter].push(Outcome::InDoubt);
    let outcome = handle.add(key(counter), 1 << (2 * index)).await;
    history.borrow_mut().additions[counter][index] = match &outcome {
        Ok(()) => Outcome::Acknowledged,
        Err(error) if error.may_have_happened() => Outcome::InDoubt,
        Err(_) => Outcome::Failed,
    };
    outcome
}

async fn read_all(handle: &Handle, history: &Shared, reverse: bool) -> quorate::Result<()> {
    let before = history.borrow().additions.clone();
    let (mut totals, mut rest) = (
        [0; COUNTERS],
        Some(Span {
            reverse,
            ..Span::ALL
        }),
    );
    while let Some(span) = rest {
        let page = handle.scan(span, 1 + usize::from(reverse)).await?;
        for (key, total) in page.rows {
            totals[usize::from(key[0])] += str::from_utf8(&total).unwrap().parse::<i128>().unwrap();
        }
        rest = page.rest;
    }
    let reads = before.into_iter().zip(totals).enumerate();
    let reads = reads.map(|(counter, (before, total))| (counter, before, total));
    history.borrow_mut().reads.extend(reads);
    Ok(())
}

async fn work(link: Link, handle: Handle, history: Shared) {
    loop {
        let (choice, counter, pause) = link.random(|random| {
            (
                random.random_range(0..10),
                random.random_range(0..COUNTERS),
                random.random_range(0..3000),
            )
        });
        let outcome = match choice {
            0..5 => add(&handle, &history, counter).await,
            5..7 => read_all(&handle, &history, choice == 5).await,
            7 => handle.fold(Span::ALL).await,
            _ => {
                let before = history.borrow().additions[counter].clone();
                let total = handle.total(key(counter)).await;
                total.map(|total| {
                    history
                        .borrow_mut()
                        .reads
                        .push((counter, before, total.unwrap_or(0)))
                })
            }
        };
        if let Some(error) = outcome
            .err()
            .filter(|error| error.kind() != ErrorKind::Unavailable)
        {
            history.borrow_mut().errors.push(error.to_string());
        }
        link.sleep(Duration::from_millis(if pause % 3 == 0 {
            0
        } else {
            pause
        }))
        .await;
    }
}

/// Alters an answer of a tampering node.
fn tamper(message: &mut Message, random: &mut Random, seen: &mut Vec<RecordPage>) {
    let Content::Reply { request, answer } = &mut message.content else {
        return;
    };
    let Ok(body) = answer.clone() else { return };
    let wild = |random: &mut Random, real: Generation| Generation {
        count: [0, real.count + 3, u64::MAX][random.random_range(0..3)],
        ..real
    };
    *answer = match decode(&request.body) {
        _ if random.random_bool(0.05) => Err(Refusal::Stale),
        Ok(CounterRequest::Add(_)) => Ok(encode(&random.random_bool(0.7))),
        Ok(CounterRequest::Probe(_)) => {
            let real: ProbeReply = decode(&body).unwrap();
            assert!(real.current.count < 1 << 32, "the generations were run out");
            let current = wild(random, real.current);
            let closed = if random.random_bool(0.5) {
                current
            } else {
                real.closed
            };
            Ok(encode(&ProbeReply {
                current,
                closed,
                ..real
            }))
        }
        Ok(CounterRequest::Read(_)) => {
            let Some(mut page) = decode::<Option<RecordPage>>(&body).unwrap() else {
                return;
            };
            seen.push(page.clone());
            if random.random_bool(0.3) {
                page = seen[random.random_range(0..seen.len())].clone();
            }
            page.closed = wild(random, page.closed);
            for (key, records) in &mut page.counters {
                if random.random_bool(0.2) {
                    *key = bytes([key[0] ^ 1]);
                }
                records.retain(|_| random.random_bool(0.7));
                for record in records {
                    match (random.random_range(0..8), &mut record.kind) {
                        (0, RecordKind::Subtotal { additions, .. }) => *additions += 1,
                        (1, RecordKind::Subtotal { number, .. }) => *number ^= 1,
                        (0 | 1, RecordKind::Fold { floor }) => *floor = floor.next(),
                        (2, _) => {
                            record.sealed = record.sealed.iter().map(|byte| byte | 0x40).collect()
                        }
                        (3, _) => record.author = None,
                        _ => {}
                    }
                }
            }
            Ok(encode(&Some(page)))
        }
        _ => Ok(body),
    };
}

/// A safe policy on the first `hosts` nodes.
fn random_policy(random: &mut Random, hosts: usize) -> Policy {
    let faulty = if random.random_bool(0.5) {
        random.random_range(0..=(hosts - 1) / 2)
    } else {
        0
    };
    let write = random.random_range(faulty + 1..=hosts);
    let names = (1..=hosts).map(|number| format!("n{number}"));
    let policy = Policy::quorum()
        .counter(true)
        .on(names)
        .faulty(faulty)
        .write(write);
    let threshold = random.random_range(faulty + 1..=hosts - faulty);
    match random.random_range(0..8) {
        0 | 1 => policy.secret(threshold),
        2 => policy.secret(threshold).write_secret(faulty + 1),
        _ => policy,
    }
}

/// With `short_by`, reads ask that many fewer nodes than the rules demand.
fn run(seed: u64, short_by: usize) -> Result<(), String> {
    let random = &mut Random::seed_from_u64(seed);
    let hosts = random.random_range(2..=5);
    let policy = random_policy(random, hosts);
    let checked = policy.check(hosts).unwrap();
    let planted = policy
        .clone()
        .read((checked.read() - short_by).max(1))
        .unchecked(hosts);
    let mut cluster = Cluster::builder(seed)
        .nodes(hosts + 1)
        .keyspace(NAME, policy)
        .edit_catalog(move |catalog| {
            Arc::make_mut(catalog.keyspaces.values_mut().last().unwrap()).policy = planted;
        })
        .build();
    let (admin, keyspace) = (cluster.client(), cluster.keyspace(NAME));
    cluster.run(deal(&admin.link, keyspace)).unwrap();

    let mut nodes = cluster.nodes();
    nodes.shuffle(random);
    let liars = nodes[..checked.faulty()].to_vec();
    let (mut dice, mut seen, lying) = (Random::from_rng(random), Vec::new(), liars.clone());
    cluster.intercept(move |message| {
        if message.service() == Service::Counter
            && lying.iter().any(|&liar| message.from == Host::Node(liar))
        {
            tamper(message, &mut dice, &mut seen);
        }
        Verdict::Deliver
    });

    let history = Shared::default();
    let start = |cluster: &mut Cluster| {
        let client = cluster.client();
        let timeout = seconds([1, 10, 30][cluster.random().random_range(0..3)]);
        let handle = Handle::new(client.link.with_timeout(timeout), keyspace, Keyring::new());
        for _ in 0..2 {
            cluster.spawn(
                &client,
                work(client.link.clone(), handle.clone(), history.clone()),
            );
        }
        client
    };
    let mut clients = [start(&mut cluster), start(&mut cluster)];
    let pause = Duration::from_millis([500, 2000, 8000][random.random_range(0..3)]);
    cluster.unleash(Nemesis {
        pause,
        max_down: 2,
        ..Nemesis::default()
    });
    for _ in 0..8 {
        cluster.run_for(seconds(5));
        let link = admin.link.clone();
        match random.random_range(0..6) {
            0 | 1 => {
                let client = &mut clients[random.random_range(0..2)];
                cluster.kill(client);
                *client = start(&mut cluster);
            }
            2 => {
                nodes.shuffle(random);
                let change = Change::MoveKeyspace {
                    keyspace,
                    nodes: nodes[..hosts].to_vec(),
                };
                cluster.spawn(&admin, async move { propose(&link, change).await.ok() });
            }
            3 if checked.secret().is_some() => {
                let keyring = Keyring::new();
                let values = Handle::new(link.clone(), keyspace, keyring.clone());
                cluster.spawn(&admin, async move {
                    rekey(&link, &keyring, keyspace, &values, |_| {}).await.ok()
                });
            }
            _ => liars
                .iter()
                .for_each(|&liar| lose_counters(&mut cluster, liar)),
        }
    }
    clients
        .iter()
        .chain([&admin])
        .for_each(|client| cluster.kill(client));
    cluster.calm();
    cluster.run_for(seconds(2));
    if short_by == 0 {
        cluster.stop_intercepting();
        settle(&mut cluster, &history, &liars)?;
    }
    history.borrow().check()
}

/// Makes a tampering node forget every record, as a rollback to its first day would.
fn lose_counters(cluster: &mut Cluster, node: NodeId) {
    if cluster.is_up(node) {
        cluster.inspect(node, |step| {
            let rows: Vec<_> = step.storage.scan_prefix(RECORDS, &[]).collect();
            rows.into_iter()
                .for_each(|row| step.storage.remove(RECORDS, &row.unwrap().0));
        });
    }
}

/// Once the faults have ended, any move ends, calls succeed, and everything can be folded.
fn settle(cluster: &mut Cluster, history: &Shared, liars: &[NodeId]) -> Result<(), String> {
    let (admin, keyspace) = (cluster.client(), cluster.keyspace(NAME));
    let describe = |error: quorate::Error| format!("after the faults: {error}");
    for _ in 0..30 {
        if cluster.catalog().keyspaces[&keyspace].moving_to.is_some() {
            cluster
                .run(hand_out(&admin.link, keyspace))
                .map_err(describe)?;
            cluster.run_for(seconds(1));
        }
    }
    let entry = cluster.catalog().keyspaces[&keyspace].clone();
    if entry.moving_to.is_some() {
        return Err("the move never ended".into());
    }
    let handle = counters(cluster);
    cluster.run(add(&handle, history, 0)).map_err(describe)?;
    cluster
        .run(read_all(&handle, history, false))
        .map_err(describe)?;
    cluster.run_for(seconds(22));
    cluster.run(handle.fold(Span::ALL)).map_err(describe)?;
    cluster
        .run(read_all(&handle, history, true))
        .map_err(describe)?;
    let mut nodes = (1..=cluster.nodes().len() as u32).map(n);
    match nodes.find(|&node| liars.is_empty() && gauge(cluster, node, "counter_lanes") > 0) {
        Some(node) => Err(format!("node {node} still has subtotals")),
        None => Ok(()),
    }
}

#[test]
fn counters_keep_their_promise() {
    seeds("counters_keep_their_promise", 4, |seed| {
        run(seed, 0).unwrap()
    });
}

#[test]
fn the_campaign_catches_a_read_quorum_that_is_one_short() {
    let (_, violation) = first_failing_seed(40, |seed| run(seed, 1)).expect("a violation");
    assert!(violation.contains("misses addition"), "{violation}");
}

#[test]
fn the_checker_catches_each_kind_of_wrong_total() {
    let outcomes = vec![Outcome::Acknowledged, Outcome::InDoubt, Outcome::Failed];
    let check = |total| {
        let (additions, reads) = (
            [outcomes.clone(), vec![]],
            vec![(0, outcomes.clone(), total)],
        );
        History {
            additions,
            reads,
            errors: vec![],
        }
        .check()
    };
    let right: Vec<i128> = (-1..200).filter(|&total| check(total).is_ok()).collect();
    assert_eq!(right, [1, 5]);
}
