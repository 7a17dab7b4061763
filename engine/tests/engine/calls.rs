//! What the model does not cover: limits, watchers, expiry, and handles that are misused.

use std::time::Duration;

use quorate_engine::ErrorKind::{Invalid, Lagged, NotFound, TooLarge};
use quorate_engine::limits::{MAX_KEY_BYTES, MAX_VALUE_BYTES};
use quorate_engine::{Batch, Config, Db, Error, Event};

use crate::support::{STORES, contents, kind, noise, small, temporary};

#[test]
fn handles_can_be_shared_between_threads() {
    fn shared<T: Clone + Send + Sync + 'static>(_: T) {}
    fn sent<T: Send + 'static>(_: T) {}
    let db = temporary();
    shared((
        db.clone(),
        db.buffered(),
        db.snapshot(),
        db.typed::<u8, u8>(),
    ));
    sent((db.iter(), db.watch_prefix("")));
    std::thread::scope(|scope| scope.spawn(|| db.insert("k", "v")).join())
        .unwrap()
        .unwrap();
    assert_eq!(db.get("k").unwrap().unwrap(), "v");
}

#[test]
fn the_shortest_and_longest_keys_survive_every_store() {
    for &store in STORES {
        let folder = tempfile::tempdir().unwrap();
        let keys = [vec![], vec![0xFF; MAX_KEY_BYTES], noise(1, MAX_KEY_BYTES)];
        let db = small(&folder, store).open().unwrap();
        for key in &keys {
            db.insert_with_ttl(key, key, Duration::MAX).unwrap();
        }
        db.compact().unwrap();
        drop(db);
        let db = Db::open(&folder).unwrap();
        assert!(keys.iter().all(|key| db.get(key).unwrap().unwrap() == *key));
        assert_eq!(db.range(..vec![0xFF; 100_000]).rev().count(), 3);
    }
}

#[test]
fn past_a_limit_comes_an_error_that_names_it_and_nothing_changes() {
    let db = temporary();
    let (key, value) = (vec![0; MAX_KEY_BYTES + 1], vec![0; MAX_VALUE_BYTES + 1]);
    let mut batch = Batch::new();
    batch.insert("fine", "").remove(&key);
    let in_transaction = db.transaction(|tx| {
        tx.insert(&db, "fine", "")?;
        tx.insert(&db, "k", &value)
    });
    for (result, limit) in [
        (db.insert(&key, ""), "32 KiB"),
        (db.get(&key).map(drop), "32 KiB"),
        (db.apply_batch(batch), "32 KiB"),
        (db.insert("k", &value), "256 MiB"),
        (
            db.compare_and_swap("k", None, Some(&value)).map(drop),
            "256 MiB",
        ),
        (in_transaction, "256 MiB"),
        (db.keyspace(&"n".repeat(256)).map(drop), "255 bytes"),
    ] {
        let error = result.unwrap_err();
        assert!(
            error.kind() == TooLarge && error.to_string().ends_with(limit),
            "{error}"
        );
        assert!(!error.may_have_happened());
    }
    assert_eq!(db.stats().unwrap().commits, 0);
}

#[test]
fn a_dropped_keyspace_does_not_come_back_through_an_old_handle() {
    let db = temporary();
    let old = db.keyspace("users").unwrap();
    old.insert("ada", "").unwrap();
    let before = db.snapshot();
    assert!(db.drop_keyspace("users").unwrap() && !db.drop_keyspace("users").unwrap());
    let new = db.keyspace("users").unwrap();

    assert_eq!(kind(old.insert("bob", "")), Some(NotFound));
    assert_eq!(kind(old.get("ada")), Some(NotFound));
    assert_eq!(kind(old.first()), Some(NotFound));
    assert_eq!(
        kind(db.transaction(|tx| tx.insert(&old, "bob", ""))),
        Some(NotFound)
    );
    assert!(new.is_empty().unwrap());
    assert_eq!(
        (before.iter(&old).count(), before.iter(&new).count()),
        (1, 0)
    );
    assert_eq!(kind(db.drop_keyspace("default")), Some(Invalid));
    assert_eq!(kind(db.keyspace("")), Some(Invalid));
}

#[test]
fn hundreds_of_keyspaces_stay_apart() {
    let disk = quorate_engine::simulation::SimulatedDisk::new();
    let db = disk.open().unwrap();
    for name in (0..600).map(|number| number.to_string()) {
        db.keyspace(&name).unwrap().insert([0xFF], &name).unwrap();
    }
    db.keyspace("251").unwrap().clear().unwrap();
    db.keyspace("510").unwrap().clear().unwrap();
    db.checkpoint().unwrap();
    drop(db);
    for (name, rows) in contents(&disk.open().unwrap()).unwrap() {
        let emptied = ["251", "510", "default"].contains(&name.as_str());
        assert!(rows.into_values().eq((!emptied).then(|| name.into_bytes())));
    }
}

#[test]
fn a_keyspace_of_another_database_is_refused() {
    let (db, other) = (temporary(), temporary());
    assert_eq!(kind(db.snapshot().get(&other, "k")), Some(Invalid));
    assert_eq!(
        kind(db.snapshot().iter(&other).next().unwrap()),
        Some(Invalid)
    );
    assert_eq!(
        kind(db.transaction(|tx| tx.insert(&other, "k", ""))),
        Some(Invalid)
    );
}

#[test]
fn a_transaction_that_fails_writes_nothing() {
    let db = temporary();
    let refused = db.transaction(|tx| {
        tx.insert(&db, "k", "v")?;
        Err::<(), _>(Error::new(Invalid, "no"))
    });
    assert_eq!(kind(refused), Some(Invalid));
    assert!(db.is_empty().unwrap());
}

#[test]
fn a_watcher_sees_each_change_under_its_prefix_in_order() {
    let db = temporary();
    let watcher = db.watch_prefix("a");
    db.insert("a1", "1").unwrap();
    db.insert("b", "").unwrap();
    db.keyspace("other").unwrap().insert("a1", "").unwrap();
    db.transaction(|tx| tx.insert(&db, "a2", "2")).unwrap();
    db.clear().unwrap();
    drop(db);

    let insert = |key: &str, value: &str| Event::Insert {
        key: key.into(),
        value: value.into(),
    };
    let remove = |key: &str| Event::Remove { key: key.into() };
    let events: Vec<_> = watcher.map(Result::unwrap).collect();
    assert_eq!(
        events,
        [
            insert("a1", "1"),
            insert("a2", "2"),
            remove("a1"),
            remove("a2")
        ]
    );
}

#[test]
fn a_slow_watcher_is_told_once_that_it_lagged_and_then_goes_on() {
    let db = temporary();
    let mut watcher = db.watch_prefix("");
    let value = vec![0; 1 << 20];
    (0..24).for_each(|key| db.insert([key], &value).unwrap());
    for key in 0..16 {
        assert_eq!(watcher.next().unwrap().unwrap().key(), &[key]);
    }
    assert_eq!(kind(watcher.next().unwrap()), Some(Lagged));
    assert!(watcher.next_timeout(Duration::ZERO).is_none());
    db.remove("later").unwrap();
    assert_eq!(watcher.next().unwrap().unwrap().key(), "later");
}

#[test]
fn an_expired_key_is_gone_for_every_call_and_a_rewritten_one_stays() {
    let folder = tempfile::tempdir().unwrap();
    let db = Config::new()
        .path(&folder)
        .without_threads()
        .open()
        .unwrap();
    let (brief, long) = (Duration::from_millis(20), Duration::from_secs(3600));
    for key in ["gone", "plain", "renewed"] {
        db.insert_with_ttl(key, "old", brief).unwrap();
        db.get(key).unwrap();
    }
    db.insert("plain", "new").unwrap();
    db.insert_with_ttl("renewed", "new", long).unwrap();
    std::thread::sleep(2 * brief);

    assert!(db.get("gone").unwrap().is_none() && !db.contains_key("gone").unwrap());
    assert_eq!(db.first().unwrap().unwrap().0, "plain");
    assert!(
        !db.compare_and_swap("gone", Some(b"old"), None)
            .unwrap()
            .is_done()
    );
    drop(db);

    let db = Db::open(&folder).unwrap();
    db.compact().unwrap();
    assert_eq!(
        db.iter().keys().map(Result::unwrap).collect::<Vec<_>>(),
        ["plain", "renewed"]
    );
    assert!(db.ttl("plain").unwrap().is_none() && db.ttl("renewed").unwrap() > Some(long / 2));
}
