//! Counters, in scenarios that each test one promise.

use std::cell::{Cell, RefCell};
use std::ops::Bound;
use std::rc::Rc;

use bytes::Bytes;
use quorate::ErrorKind;
use quorate_protocol::catalog::Change;
use quorate_protocol::codec::{decode, encode};
use quorate_protocol::counter::{CounterRequest, Handle, PageSummary, RecordId};
use quorate_protocol::ids::{Digest, NodeId};
use quorate_protocol::policy::Policy;
use quorate_protocol::runtime::{MAX_KEY_BYTES, Service, Span, propose};
use quorate_protocol::secrecy::{Keyring, rekey};
use quorate_simulator::{Client, Cluster, Conditions, Content, Host, Verdict};

use crate::support::{
    NAME, bytes, client_that_may, cluster, counters, counters_of, gauge, n, seconds, settles,
};

pub(crate) const HITS: Bytes = Bytes::from_static(b"hits");

fn counter() -> Policy {
    Policy::quorum().counter(true)
}

pub(crate) fn total(cluster: &mut Cluster) -> i128 {
    let reader = counters(cluster);
    cluster.run(reader.total(HITS)).unwrap().unwrap_or(0)
}

/// Adds 1 from each of `count` handles, as that many runs of a command would.
fn add_from_many(cluster: &mut Cluster, count: usize) {
    let client = client_that_may(cluster, "write");
    let (keyspace, keyring) = (cluster.keyspace(NAME), Keyring::new());
    for _ in 0..count.div_ceil(100) {
        let tasks: Vec<_> = (0..count.min(100))
            .map(|_| {
                let handle = Handle::new(client.link.clone(), keyspace, keyring.clone());
                cluster.spawn(&client, async move { handle.add(HITS, 1).await.unwrap() })
            })
            .collect();
        cluster.join(tasks);
    }
}

fn subtotals(cluster: &mut Cluster, node: NodeId) -> u64 {
    gauge(cluster, node, "counter_lanes")
}

pub(crate) fn scan_all(
    cluster: &mut Cluster,
    handle: &Handle,
    span: Span,
    limit: usize,
) -> Vec<(Bytes, Bytes)> {
    let (mut rest, mut rows) = (Some(span), Vec::new());
    while let Some(span) = rest {
        let page = cluster.run(handle.scan(span, limit)).unwrap();
        assert!(page.rows.len() <= limit);
        rows.extend(page.rows);
        rest = page.rest;
    }
    rows
}

#[test]
fn additions_on_single_nodes_all_count() {
    let mut cluster = cluster(1, 3, counter().write(1));
    let handle = counters(&mut cluster);
    assert_eq!(cluster.run(handle.get(HITS)).unwrap(), None);
    for (node, amount) in [(1, i64::MAX), (2, i64::MAX), (3, -5)] {
        cluster
            .nodes()
            .into_iter()
            .for_each(|node| cluster.crash(node));
        cluster.restart(n(node));
        cluster.run(handle.add(HITS, amount)).unwrap();
    }
    let refusal = cluster.run(handle.get(HITS)).unwrap_err();
    assert_eq!(refusal.kind(), ErrorKind::Unavailable);
    cluster.calm();
    assert_eq!(
        cluster.run(handle.get(HITS)).unwrap().unwrap(),
        "18446744073709551609"
    );
}

#[test]
fn an_addition_whose_answers_are_lost_and_that_arrives_again_after_folding_counts_once() {
    let mut cluster = cluster(2, 3, counter());
    let (client, mut lost) = (cluster.client(), 0);
    let handle = counters_of(&cluster, &client);
    cluster.run(handle.add(HITS, 1)).unwrap();
    cluster.set_conditions(Conditions {
        duplicate_rate: 1.0,
        lateness: seconds(60),
        ..Conditions::PERFECT
    });
    let host = client.host;
    cluster.intercept(move |message| {
        lost += u32::from(message.to == host);
        if message.to == host && lost <= 9 {
            Verdict::Drop
        } else {
            Verdict::Deliver
        }
    });
    cluster.run(handle.add(HITS, 10)).unwrap();
    assert!(cluster.elapsed() > seconds(3), "it was retried");
    cluster.set_conditions(Conditions::PERFECT);
    cluster.run_for(seconds(65));
    assert_eq!(
        (total(&mut cluster), subtotals(&mut cluster, n(1))),
        (11, 0)
    );
}

#[test]
fn an_addition_without_a_quorum_says_that_it_did_not_happen() {
    let mut cluster = cluster(3, 3, counter());
    let handle = counters(&mut cluster);
    cluster.crash(n(1));
    cluster.crash(n(2));
    let error = cluster.run(handle.add(HITS, 1)).unwrap_err();
    assert_eq!(
        (error.kind(), error.may_have_happened()),
        (ErrorKind::Unavailable, false)
    );
    cluster.calm();
    assert_eq!(total(&mut cluster), 0);
}

#[test]
fn one_client_takes_one_record_however_much_it_adds() {
    let mut cluster = cluster(4, 3, counter());
    let handle = counters(&mut cluster);
    (0..300).for_each(|_| cluster.run(handle.add(HITS, 2)).unwrap());
    assert_eq!(total(&mut cluster), 600);
    assert!(subtotals(&mut cluster, n(1)) <= 2);
}

#[test]
fn nodes_fold_while_one_is_away_and_it_catches_up() {
    let mut cluster = cluster(5, 3, counter());
    cluster.crash(n(3));
    for _ in 0..3 {
        add_from_many(&mut cluster, 100);
        assert_eq!(subtotals(&mut cluster, n(1)), 100);
        cluster.run_for(seconds(25));
        assert!(gauge(&mut cluster, n(1), "stored_bytes") < 64);
    }
    cluster.restart(n(3));
    cluster.run_for(seconds(3));
    assert_eq!(
        gauge(&mut cluster, n(3), "stored_bytes"),
        gauge(&mut cluster, n(1), "stored_bytes")
    );
    assert_eq!(total(&mut cluster), 300);
}

#[test]
fn where_nodes_cannot_fold_a_reader_does_however_long_the_counter_has_grown() {
    for (policy, count) in [(counter().faulty(1), 2200), (counter().secret(2), 100)] {
        let mut cluster = cluster(6, 4, policy);
        add_from_many(&mut cluster, count);
        let handle = counters(&mut cluster);
        cluster.run(handle.add(bytes("z"), 7)).unwrap();
        let backwards = Span {
            reverse: true,
            ..Span::ALL
        };
        let expected = [(bytes("z"), bytes("7")), (HITS, bytes(count.to_string()))];
        assert_eq!(scan_all(&mut cluster, &handle, backwards, 10), expected);
        cluster.run_for(seconds(20));
        assert_eq!(subtotals(&mut cluster, n(1)), count as u64 + 1);
        let reader = client_that_may(&mut cluster, "read");
        let reader = counters_of(&cluster, &reader);
        assert_eq!(
            cluster.run(reader.total(HITS)).unwrap(),
            Some(count as i128)
        );
        cluster.run_for(seconds(1));
        assert_eq!(
            (subtotals(&mut cluster, n(1)), total(&mut cluster)),
            (1, count as i128)
        );
    }
}

#[test]
fn scans_merge_nodes_that_hold_different_counters() {
    let mut cluster = cluster(7, 3, counter().write(1));
    let client = cluster.client();
    let handle = counters_of(&cluster, &client);
    cluster.intercept(|message| match (message.from, &message.content) {
        (Host::Node(_), Content::Request(_)) if message.service() == Service::Counter => {
            Verdict::Drop
        }
        _ => Verdict::Deliver,
    });
    let mut keys: Vec<Bytes> = (0..20).map(|length| bytes(vec![0; length])).collect();
    keys.push(bytes(vec![0; MAX_KEY_BYTES]));
    for (index, key) in keys.iter().enumerate() {
        cluster.heal();
        cluster.cut(&client, n(index as u32 % 3 + 1));
        cluster.cut(&client, n((index as u32 + 1) % 3 + 1));
        cluster.run(handle.add(key.clone(), index as i64)).unwrap();
    }
    cluster.heal();
    let all: Vec<_> = keys
        .iter()
        .zip(0..)
        .map(|(key, sum)| (key.clone(), bytes(format!("{sum}"))))
        .collect();
    for limit in [1, 4, 100] {
        assert_eq!(scan_all(&mut cluster, &handle, Span::ALL, limit), all);
        let (start, end) = (
            Bound::Excluded(keys[7].clone()),
            Bound::Included(keys[16].clone()),
        );
        let mut rows = scan_all(
            &mut cluster,
            &handle,
            Span {
                start,
                end,
                reverse: true,
            },
            limit,
        );
        rows.reverse();
        assert_eq!(rows, all[8..=16]);
    }
}

#[test]
fn adding_and_reading_each_take_their_own_right() {
    let mut cluster = cluster(8, 3, counter());
    let [reader, writer] = ["read", "write"].map(|right| {
        let client = client_that_may(&mut cluster, right);
        counters_of(&cluster, &client)
    });
    let error = cluster.run(reader.add(HITS, 1)).unwrap_err();
    assert_eq!(
        (error.kind(), error.may_have_happened()),
        (ErrorKind::NotPermitted, false)
    );
    cluster.run(writer.add(HITS, 2)).unwrap();
    assert_eq!(
        cluster.run(writer.get(HITS)).unwrap_err().kind(),
        ErrorKind::NotPermitted
    );
    assert_eq!(cluster.run(reader.total(HITS)).unwrap(), Some(2));
}

#[test]
fn a_reader_that_has_missed_a_move_misses_no_addition() {
    let mut cluster = cluster(12, 3, counter().on(["n1", "n2"]).write(2));
    let (stale, keyspace) = (cluster.client(), cluster.keyspace(NAME));
    let reader = counters_of(&cluster, &stale);
    cluster.run(reader.add(HITS, 1)).unwrap();
    cluster.partition(&[n(1)], &[n(2), n(3)]);
    let (admin, nodes) = (cluster.client(), vec![n(2), n(3)]);
    cluster.cut(&admin, n(1));
    let change = Change::MoveKeyspace { keyspace, nodes };
    cluster.run(propose(&admin.link, change)).unwrap();
    cluster.run_for(seconds(10));
    let was_added = cluster.run(counters_of(&cluster, &admin).add(HITS, 10));
    cluster.cut(&stale, n(2));
    cluster.cut(&stale, n(3));
    let seen = cluster.run(reader.total(HITS));
    assert!(was_added.is_err() || !matches!(seen, Ok(Some(1))));
    cluster.heal();
    assert!(settles(&mut cluster, 30));
}

#[test]
fn a_fold_that_a_liar_hid_cannot_undo_a_rekey() {
    let mut cluster = cluster(9, 4, counter().faulty(1).secret(2));
    let (client, keyspace) = (cluster.client(), cluster.keyspace(NAME));
    let handle = counters_of(&cluster, &client);
    cluster.run(handle.add(HITS, 5)).unwrap();
    cluster.run_for(seconds(20));
    let (hidden, host) = (Rc::new(RefCell::new(None)), client.host);
    let hiding = Rc::clone(&hidden);
    cluster.intercept(move |message| match &message.content {
        Content::Request(request)
            if (message.from, request.service) == (host, Service::Counter) =>
        {
            let Ok(CounterRequest::Merge(fold)) = decode(&request.body) else {
                return Verdict::Deliver;
            };
            hiding.replace(Some(fold));
            Verdict::Drop
        }
        _ => Verdict::Deliver,
    });
    cluster.run(handle.fold(Span::ALL)).unwrap();
    let fold = hidden.take().expect("a fold was made");

    // The liar brings the fold out at the last moment: as the vote to forget the old key begins.
    let (link, confirming) = (client.link.clone(), Rc::new(Cell::new(false)));
    let (stage, is_held) = (Rc::clone(&confirming), Rc::new(Cell::new(false)));
    let holding = Rc::clone(&is_held);
    cluster.intercept(move |message| {
        let Content::Request(request) = &message.content else {
            return Verdict::Deliver;
        };
        stage.set(stage.get() || message.from == host && request.service == Service::Counter);
        if stage.get()
            && (message.from, request.service) == (host, Service::Catalog)
            && request.body.len() > 100
        {
            holding.set(true);
            return Verdict::Hold;
        }
        Verdict::Deliver
    });
    let task = cluster.spawn(&client, async move {
        rekey(&link, &Keyring::new(), keyspace, &handle, |_| {})
            .await
            .unwrap()
    });
    assert!(cluster.run_until(seconds(30), |_| is_held.get()));
    let liar = cluster.node_link(n(4)).operation(keyspace);
    let mut fanout = liar.fanout();
    fanout.send_all(cluster.nodes(), fold);
    while cluster.run(fanout.next()).is_some() {}
    cluster.stop_intercepting();
    cluster.release_held();
    assert!(cluster.join([task])[0].is_complete());
    assert_eq!(total(&mut cluster), 5);
}

#[test]
fn a_slow_rekey_does_not_fence_off_a_key_that_is_still_in_use() {
    let mut cluster = cluster(9, 4, counter().faulty(1).secret(2));
    let keyspace = cluster.keyspace(NAME);
    add_from_many(&mut cluster, 1);
    cluster.run_for(seconds(20));
    let [slow, resumer, rival] = [(); 3].map(|()| cluster.client());
    let rekey_as = |client: &Client| {
        let (link, keyring) = (client.link.clone(), Keyring::new());
        let handle = Handle::new(link.clone(), keyspace, keyring.clone());
        async move { rekey(&link, &keyring, keyspace, &handle, |_| {}).await }
    };
    let flags = [(); 3].map(|()| Rc::new(Cell::new(false)));
    let [is_held, n4_lags, has_dealt] = flags.clone();
    let (slow_host, rival_host) = (slow.host, rival.host);
    cluster.intercept(move |message| {
        let [is_held, n4_lags, has_dealt] = &flags;
        let (Content::Request(request) | Content::Reply { request, .. }) = &message.content;
        let ends = [message.from, message.to];
        if request.service != Service::Counter {
            return Verdict::Deliver;
        } else if ends.contains(&slow_host) {
            if has_dealt.get() || !matches!(decode(&request.body), Ok(CounterRequest::Fence(_))) {
                return Verdict::Deliver;
            }
            is_held.set(true);
        } else if message.from == rival_host {
            has_dealt.set(true);
        } else if !n4_lags.get() || !ends.contains(&n(4).into()) {
            return Verdict::Deliver;
        }
        Verdict::Drop
    });
    let slow_run = cluster.spawn(&slow, rekey_as(&slow));
    assert!(cluster.run_until(seconds(5), |_| is_held.get()));
    assert!(cluster.run(rekey_as(&resumer)).unwrap().is_complete());
    // An addition under key 2 misses n4, and then key 3 is dealt.
    n4_lags.set(true);
    let adder = counters(&mut cluster);
    cluster.run(adder.add(bytes("late"), 1)).unwrap();
    rival.link.adopt(cluster.catalog());
    let _rival_run = cluster.spawn(&rival, rekey_as(&rival));
    assert!(cluster.run_until(seconds(5), |_| has_dealt.get()));
    cluster.kill(&rival);
    assert!(cluster.join([slow_run]).remove(0).unwrap().is_complete());
    assert!(subtotals(&mut cluster, n(4)) < subtotals(&mut cluster, n(1)));
    cluster.stop_intercepting();
    cluster.run_for(seconds(20));
    assert_eq!(subtotals(&mut cluster, n(4)), subtotals(&mut cluster, n(1)));
}

#[test]
fn a_rekey_names_a_node_that_makes_up_counters_without_end() {
    let mut cluster = cluster(11, 4, counter().faulty(1).secret(2));
    let (client, keyspace) = (cluster.client(), cluster.keyspace(NAME));
    let handle = counters_of(&cluster, &client);
    cluster.run(handle.add(HITS, 5)).unwrap();
    let (host, mut pages) = (client.host, 0u64);
    cluster.intercept(move |message| {
        if let Content::Reply { request, answer } = &mut message.content
            && (message.from, message.to) == (n(4).into(), host)
            && request.service == Service::Counter
            && let Ok(CounterRequest::Summarize(_)) = decode(&request.body)
        {
            pages += 1;
            // One walk of 60 timeouts, at 20 pages a second.
            assert!(pages <= 60 * 2 * 20 + 1, "the node is asked for too long");
            // A summary whose last position is the fold of an ever later counter.
            *answer = Ok(encode(&PageSummary {
                digest: Digest::default(),
                last: Some((bytes(pages.to_be_bytes()), RecordId::Fold)),
                oldest_key: None,
                foldable: false,
            }));
            return Verdict::Delay(seconds(1) / 20);
        }
        Verdict::Deliver
    });
    let link = client.link.with_timeout(seconds(2));
    let handle = Handle::new(link.clone(), keyspace, Keyring::new());
    let rekeyed = cluster.run(rekey(&link, &Keyring::new(), keyspace, &handle, |_| {}));
    assert_eq!(rekeyed.unwrap().waiting_for(), ["n4"]);
}

#[test]
fn a_writer_that_seals_nonsense_spoils_neither_a_counter_nor_a_rekey() {
    let mut cluster = cluster(10, 3, counter().secret(2).write_secret(1));
    let (vandal, keyspace) = (
        client_that_may(&mut cluster, "write"),
        cluster.keyspace(NAME),
    );
    let host = vandal.host;
    cluster.intercept(move |message| {
        if let Content::Request(request) = &mut message.content
            && (message.from, request.service) == (host, Service::Counter)
            && let Ok(CounterRequest::Add(mut add)) = decode(&request.body)
        {
            add.record.sealed = bytes([2; 65]);
            request.body = encode(&CounterRequest::Add(add));
        }
        Verdict::Deliver
    });
    let admin = cluster.client();
    let [spoiling, handle] = [&vandal, &admin].map(|client| counters_of(&cluster, client));
    cluster.run(spoiling.add(HITS, 1)).unwrap();
    cluster.run(handle.add(HITS, 10)).unwrap();
    let rekeyed = cluster.run(rekey(
        &admin.link,
        &Keyring::new(),
        keyspace,
        &handle,
        |_| {},
    ));
    assert!(rekeyed.unwrap().is_complete());
    assert_eq!(total(&mut cluster), 10);
}
