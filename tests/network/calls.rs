//! The calls of a replicated keyspace, through real nodes.

use std::collections::BTreeMap;
use std::thread;
use std::time::Duration;

use quorate::{Batch, Error, ErrorKind, Swap};
use rand::{RngExt, SeedableRng};

use crate::support::Cluster;

#[test]
fn a_replicated_keyspace_has_the_calls_of_a_local_one() {
    let cluster = Cluster::start(3);
    let shared = cluster.keyspace();
    assert_eq!(shared.get("k").unwrap(), None);
    shared.insert("k", "v").unwrap();
    shared.insert("", "").unwrap();
    assert_eq!(shared.get("k").unwrap().unwrap(), "v");
    assert_eq!(shared.get("").unwrap().unwrap(), "");

    let mismatch = Swap::Mismatch {
        current: Some("v".into()),
    };
    assert_eq!(
        shared.compare_and_swap("k", None, Some(b"w")).unwrap(),
        mismatch
    );
    assert_eq!(
        shared
            .compare_and_swap("k", Some(b"v"), Some(b"w"))
            .unwrap(),
        Swap::Done
    );
    assert_eq!(shared.last().unwrap().unwrap().1, "w");
    shared.remove("k").unwrap();
    assert!(!shared.contains_key("k").unwrap());
    assert_eq!(
        shared.add("k", 1).unwrap_err().kind(),
        ErrorKind::Unsupported
    );
    assert_eq!(
        cluster.client().keyspace("missing").unwrap_err().kind(),
        ErrorKind::NotFound
    );
}

#[test]
fn an_iterator_gives_each_row_once_from_whichever_end() {
    let cluster = Cluster::start(3);
    let shared = cluster.keyspace();
    let model: BTreeMap<_, _> = (0..700)
        .map(|row| (format!("{row:03}"), row.to_string()))
        .collect();
    let mut batch = Batch::new();
    for (key, value) in &model {
        batch.insert(key, value);
    }
    shared.load(batch).unwrap();

    let mut random = rand::rngs::StdRng::seed_from_u64(1);
    for forward_share in [0.0, 0.2, 0.5, 1.0] {
        let mut rows = shared.range("010".."690");
        let mut expected = model.range("010".to_owned().."690".to_owned());
        loop {
            let pair = match random.random_bool(forward_share) {
                true => (rows.next(), expected.next()),
                false => (rows.next_back(), expected.next_back()),
            };
            match pair {
                (Some(Ok(row)), Some((key, value))) => assert!(row.0 == *key && row.1 == *value),
                (None, None) => break,
                pair => panic!("{pair:?}"),
            }
        }
    }
    assert_eq!(shared.scan_prefix("12").count(), 10);
    assert_eq!(shared.range("5".."4").count(), 0);
    assert_eq!(shared.range(vec![b'6'; 40_000]..).count(), 33);
}

#[test]
fn the_limits_are_reached_and_not_passed() {
    let cluster = Cluster::start(3);
    let shared = cluster.keyspace();
    let (key, value) = (vec![7; 32 << 10], vec![9; 64 << 20]);
    shared.insert(&key, &value).unwrap();
    assert!(shared.get(&key).unwrap().unwrap() == value);

    let mut batch = Batch::new();
    batch.insert("a", &value).insert("b", &value);
    let refusals = [
        (shared.insert(vec![7; (32 << 10) + 1], "v"), "32 KiB"),
        (shared.insert("a", vec![9; (64 << 20) + 1]), "64 MiB"),
        (shared.apply_batch(batch), "65 MiB"),
    ];
    for (refused, limit) in refusals {
        let error = refused.unwrap_err();
        assert_eq!(error.kind(), ErrorKind::TooLarge);
        assert!(error.to_string().contains(limit), "{error}");
    }
    assert_eq!(shared.get("a").unwrap(), None);
}

#[test]
fn transactions_are_retried_until_all_have_applied_once() {
    let cluster = Cluster::start(3);
    let shared = cluster.keyspace();
    let count = |value: Option<quorate::Value>| value.map_or(0, |value| value[0]);
    let increment = || {
        shared.transaction(|transaction| {
            let next = count(transaction.get("a")?) + 1;
            transaction.insert("a", [next])?;
            transaction.insert("b", [next])
        })
    };
    thread::scope(|scope| {
        for _ in 0..4 {
            scope.spawn(|| (0..5).for_each(|_| increment().unwrap()));
        }
    });
    let refused: Result<(), Error> = shared.transaction(|transaction| {
        transaction.remove("a")?;
        assert_eq!(transaction.scan_prefix("")?.len(), 1);
        Err(Error::new(ErrorKind::Invalid, "changed my mind"))
    });
    assert_eq!(refused.unwrap_err().to_string(), "changed my mind");
    assert_eq!(
        [
            count(shared.get("a").unwrap()),
            count(shared.get("b").unwrap())
        ],
        [20, 20]
    );
}

#[test]
fn a_call_without_a_quorum_names_the_nodes_and_works_again_later() {
    let mut cluster = Cluster::start(3);
    let shared = cluster.keyspace();
    shared.insert("k", "v").unwrap();
    cluster.nodes[0].stop();
    assert_eq!(shared.get("k").unwrap().unwrap(), "v");
    cluster.nodes[2].stop();

    let error = shared
        .with_timeout(Duration::from_secs(1))
        .get("k")
        .unwrap_err();
    assert_eq!(error.kind(), ErrorKind::Unavailable);
    assert!(!error.may_have_happened());
    for node in [&cluster.nodes[0], &cluster.nodes[2]] {
        let named = format!("{} at {}", node.name(), node.address());
        assert!(error.to_string().contains(&named), "{error}");
    }
    cluster.nodes[2] = cluster.start_node(3);
    assert_eq!(shared.get("k").unwrap().unwrap(), "v");
}
