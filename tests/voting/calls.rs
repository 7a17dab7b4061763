//! What each call on a voting keyspace promises, without faults.

use std::ops::Bound;

use quorate::{AbortReason, ErrorKind, ReadMode, TransactionStatus};
use quorate_protocol::catalog::Change;
use quorate_protocol::policy::Policy;
use quorate_protocol::runtime::{Span, Swap, Writes};
use quorate_protocol::secrecy::{self, Keyring};
use quorate_protocol::voting::Handle;

use crate::support::*;

fn span(start: &str, end: &str) -> Span {
    Span {
        start: Bound::Included(bytes(start)),
        end: Bound::Excluded(bytes(end)),
        reverse: false,
    }
}

#[test]
fn plain_calls_work_in_both_styles_at_any_size() {
    for (nodes, is_epidemic) in (1..=5).flat_map(|nodes| [(nodes, false), (nodes, true)]) {
        let builder = builder(1, nodes);
        let mut cluster = if is_epidemic {
            builder.epidemic()
        } else {
            builder
        }
        .build();
        let ledger = remote(&mut cluster);
        assert_eq!(get(&mut cluster, &ledger, "a"), None);
        put(&mut cluster, &ledger, "a", "1");
        put(&mut cluster, &ledger, "", "");
        assert_eq!(get(&mut cluster, &ledger, "a").as_deref(), Some("1"));
        assert_eq!(get(&mut cluster, &ledger, "").as_deref(), Some(""));

        let swap =
            |old: &str| ledger.compare_and_swap(bytes("a"), Some(bytes(old)), Some(bytes("2")));
        assert_eq!(
            cluster.run(swap("0")).unwrap(),
            Swap::Mismatch(Some(bytes("1")))
        );
        assert_eq!(cluster.run(swap("1")).unwrap(), Swap::Done);

        let batch = [("", None), ("b", Some("3")), ("c", Some("4"))];
        let batch = batch.map(|(key, value)| (bytes(key), value.map(bytes)));
        cluster
            .run(ledger.apply_batch(Writes::from(batch)))
            .unwrap();
        let backwards = Span {
            reverse: true,
            ..Span::ALL
        };
        let page = cluster.run(ledger.scan(backwards, 2)).unwrap();
        assert_eq!(
            page.rows,
            [(bytes("c"), bytes("4")), (bytes("b"), bytes("3"))]
        );
        let page = cluster.run(ledger.scan(page.rest.unwrap(), 2)).unwrap();
        assert_eq!(
            (page.rows, page.rest),
            (vec![(bytes("a"), bytes("2"))], None)
        );
        let nodes = cluster.nodes();
        assert_converge(&mut cluster, &nodes);
    }
}

#[test]
fn a_key_added_to_a_range_that_was_read_is_a_conflict() {
    let mut cluster = builder(2, 4).build();
    let ledger = remote(&mut cluster);
    put(&mut cluster, &ledger, "b", "1");
    for (intruder, is_conflict) in [("d", false), ("c", true)] {
        let mut transaction = ledger.begin();
        transaction.put(bytes("a"), Some(bytes("own")));
        let page = cluster.run(transaction.scan(span("a", "d"), 10)).unwrap();
        assert_eq!(
            page.rows,
            [(bytes("a"), bytes("own")), (bytes("b"), bytes("1"))]
        );
        put(&mut cluster, &ledger, intruder, "x");
        let error = cluster.run(transaction.commit()).err();
        assert_eq!(
            error.map(|error| error.kind()),
            is_conflict.then_some(ErrorKind::Conflict)
        );
    }
}

#[test]
fn a_transaction_spans_keyspaces_and_dies_with_one_that_is_dropped() {
    let mut cluster = builder(3, 3).keyspace("other", Policy::voting()).build();
    let (ledger, other) = (remote(&mut cluster), cluster.keyspace("other"));
    let both = |value: &str| {
        let mut transaction = ledger.begin();
        transaction.put(bytes("k"), Some(bytes(value)));
        transaction.put_in(other, bytes("k"), Some(bytes(value)));
        transaction
    };
    cluster.run(both("1").commit()).unwrap();
    let read = cluster.run(ledger.begin().get_in(other, bytes("k")));
    assert_eq!(read.unwrap(), Some(bytes("1")));

    change(&mut cluster, Change::DropKeyspace { keyspace: other });
    let error = cluster.run(both("2").commit()).unwrap_err();
    assert_eq!(
        (error.kind(), error.may_have_happened()),
        (ErrorKind::NotFound, false)
    );
    assert_eq!(get(&mut cluster, &ledger, "k").as_deref(), Some("1"));
}

#[test]
fn reads_are_fresh_local_or_tentative() {
    let mut cluster = builder(4, 3).build();
    let (near, far) = (at(&mut cluster, N3), remote(&mut cluster));
    put(&mut cluster, &near, "k", "old");
    cluster.isolate(N3);
    put(&mut cluster, &far, "k", "new");
    submit(&mut cluster, &near, "k", "mine");

    let mut read = |mode| cluster.run(near.with_reads(mode).get(bytes("k")));
    assert_eq!(read(ReadMode::Local).unwrap(), Some(bytes("old")));
    assert_eq!(read(ReadMode::Tentative).unwrap(), Some(bytes("mine")));
    let error = read(ReadMode::Fresh).unwrap_err();
    assert_eq!(error.kind(), ErrorKind::Unavailable, "{error}");

    cluster.heal();
    assert_converge(&mut cluster, &[N1, N2, N3]);
    assert_eq!(get(&mut cluster, &far, "k").as_deref(), Some("mine"));
}

#[test]
fn a_submitted_transaction_and_its_outcome_survive_restarts() {
    for is_epidemic in [false, true] {
        let builder = builder(5, 4);
        let mut cluster = if is_epidemic {
            builder.epidemic()
        } else {
            builder
        }
        .build();
        let (near, far) = (at(&mut cluster, N4), remote(&mut cluster));
        cluster.isolate(N4);
        let blind = submit(&mut cluster, &near, "note", "kept");
        let mut claim = near.begin();
        assert_eq!(cluster.run(claim.get(bytes("room"))).unwrap(), None);
        claim.put(bytes("room"), Some(bytes("n4")));
        let claim = cluster.run(claim.submit()).unwrap();
        put(&mut cluster, &far, "room", "taken");

        cluster.restart(N4);
        let (near, claim) = (at(&mut cluster, N4), claim.to_string().parse().unwrap());
        assert_eq!(
            cluster.run(near.status(claim)).unwrap(),
            TransactionStatus::Pending
        );
        cluster.heal();
        let conflict = TransactionStatus::Aborted(AbortReason::Conflict);
        assert_eq!(cluster.run(near.wait(claim)).unwrap(), conflict);

        let nodes = cluster.nodes();
        assert_converge(&mut cluster, &nodes);
        nodes.iter().for_each(|&node| cluster.restart(node));
        assert_eq!(cluster.run(far.status(claim)).unwrap(), conflict);
        assert_eq!(
            cluster.run(far.status(blind)).unwrap(),
            TransactionStatus::Committed
        );
        assert_eq!(get(&mut cluster, &far, "room").as_deref(), Some("taken"));
    }
}

#[test]
fn a_watch_gives_the_changes_to_its_keys_in_order() {
    let mut cluster = builder(6, 4).build();
    let (writer, reader) = (remote(&mut cluster), remote(&mut cluster));
    put(&mut cluster, &writer, "job/0", "before");
    let mut watch = cluster.run(reader.watch(bytes("job/"))).unwrap();
    assert_eq!(cluster.run(watch.poll(SECOND)).unwrap(), []);
    put(&mut cluster, &writer, "job/1", "a");
    put(&mut cluster, &writer, "other", "b");
    put(&mut cluster, &writer, "job/1", "c");
    cluster.run(writer.put(bytes("job/0"), None)).unwrap();
    cluster.crash(N1);

    let expected = [("job/1", Some("a")), ("job/1", Some("c")), ("job/0", None)];
    let mut changes = Vec::new();
    for _ in 0..expected.len() {
        changes.extend(cluster.run(watch.poll(SECOND)).unwrap());
    }
    assert_eq!(
        changes,
        expected.map(|(key, value)| (bytes(key), value.map(bytes)))
    );
}

#[test]
fn a_secret_keyspace_holds_only_ciphertext_and_can_be_rekeyed() {
    let mut cluster = builder(7, 4)
        .keyspace("vault", Policy::voting().secret(2))
        .build();
    let (client, id, keyring) = (
        cluster.client(),
        cluster.keyspace("vault"),
        Keyring::default(),
    );
    cluster.run(secrecy::deal(&client.link, id)).unwrap();
    let vault = Handle::new(client.link.clone(), id, keyring.clone());
    let stale = Handle::new(cluster.client().link, id, Keyring::default());
    put(&mut cluster, &vault, "pin", "plain-text-1");
    let swap = stale.compare_and_swap(
        bytes("pin"),
        Some(bytes("plain-text-1")),
        Some(bytes("plain-text-2")),
    );
    assert_eq!(cluster.run(swap).unwrap(), Swap::Done);

    let rekeyed = cluster.run(secrecy::rekey(&client.link, &keyring, id, &vault, |_| {}));
    assert!(rekeyed.unwrap().is_complete());
    put(&mut cluster, &stale, "late", "plain-text-3");
    assert_eq!(
        get(&mut cluster, &stale, "pin").as_deref(),
        Some("plain-text-2")
    );
    assert_eq!(
        get(&mut cluster, &vault, "late").as_deref(),
        Some("plain-text-3")
    );

    let ledger = remote(&mut cluster);
    put(&mut cluster, &ledger, "open", "not-a-secret");
    for node in cluster.nodes() {
        cluster.run_for(SECOND);
        let disk = cluster.disk(node).database.contents();
        let has = |text: &[u8]| disk.windows(text.len()).any(|window| window == text);
        assert!(has(b"not-a-secret") && !has(b"plain-text"));
    }
}
