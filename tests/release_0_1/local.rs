//! A database on one machine.

use std::ops::Bound;
use std::path::Path;
use std::time::Duration;

use quorate::{
    Batch, Config, Db, Durability, Error, ErrorKind, Event, Iter, Keyspace, Loss, Report, Result,
    Snapshot, Stats, StoreKind, Swap, Transaction, TypedIter, TypedKeyspace, Value, Watcher,
    limits,
};

use crate::support::{Failure, Scratch};

const HOUR: Duration = Duration::from_secs(3600);

fn temporary() -> Result<Db> {
    Config::new().temporary(true).open()
}

/// The keys, run together.
fn keys(rows: Iter) -> String {
    rows.map(|row| row.unwrap().0.escape_ascii().to_string())
        .collect()
}

fn row(key: &str, value: &str) -> Option<(Value, Value)> {
    Some((key.into(), value.into()))
}

#[test]
fn opening_backing_up_and_checking() -> Result<()> {
    let scratch = Scratch::new("opening");
    let path = scratch.join("db");
    let config: Config = Config::new()
        .path(&path)
        .temporary(false)
        .create(true)
        .read_only(false)
        .cache_capacity(8_u64 << 20)
        .durability(Durability::Buffered)
        .compression(true)
        .store(StoreKind::Lsm);
    let db: Db = config.open()?;
    let (_, kind): (&Path, StoreKind) = (db.path(), db.store_kind());
    assert_eq!(kind.to_string().parse::<StoreKind>()?, StoreKind::default());
    assert_eq!(StoreKind::Sled.to_string(), "sled");
    assert_eq!(Durability::default(), Durability::Synced);
    assert_eq!(Db::open(&path).unwrap_err().kind(), ErrorKind::Locked);

    db.insert("key", "value")?;
    let () = db.flush()?;
    let () = db.compact()?;
    let () = db.backup(scratch.join("backup"))?;
    let Stats {
        disk_bytes,
        log_bytes,
        store_bytes,
        large_value_bytes,
        memtable_bytes,
        commits,
        syncs,
        checkpoints,
        background_error,
        ..
    } = db.stats()?;
    let _: [u64; 5] = [
        log_bytes,
        store_bytes,
        large_value_bytes,
        memtable_bytes,
        checkpoints,
    ];
    let (counts, trouble): ([u64; 3], Option<Error>) =
        ([disk_bytes, commits, syncs], background_error);
    assert!(!counts.contains(&0) && trouble.is_none());
    drop(db);

    let report: Report = quorate::check(&path)?;
    assert!(report.is_sound());
    let Report {
        keyspaces,
        keys,
        bytes,
        losses,
        ..
    } = report;
    let (_, keys, _, losses): (u64, u64, u64, Vec<Loss>) = (keyspaces, keys, bytes, losses);
    assert_eq!((keys, losses.len()), (1, 0));
    for loss in &losses {
        let _: (&Error, Option<(&str, &Value)>) = (loss.error(), loss.key());
    }
    let report: Report = quorate::salvage(&path, scratch.join("salvaged"))?;
    assert_eq!(report.keys, 1);
    for copy in ["backup", "salvaged"] {
        let db = Config::new()
            .path(scratch.join(copy))
            .read_only(true)
            .open()?;
        assert_eq!(db.get("key")?.unwrap(), "value");
        assert_eq!(db.remove("key").unwrap_err().kind(), ErrorKind::ReadOnly);
    }
    Ok(())
}

#[test]
fn keyspaces_are_ordered_maps() -> Result<()> {
    let db = temporary()?;
    let map: Keyspace = db.keyspace("map")?;
    let (name, names): (&str, Vec<String>) = (map.name(), db.keyspace_names());
    assert!(names.iter().any(|known| known == name));
    assert!(map.is_empty()?);

    let () = map.insert("a", b"1")?;
    let () = map.insert_with_ttl(String::from("b"), vec![b'2'], HOUR)?;
    let buffered: Keyspace = map.buffered();
    let mut batch = Batch::new();
    assert!(batch.is_empty());
    let _: &mut Batch = batch
        .insert("c", "3")
        .insert("d", "4")
        .insert("e", "5")
        .remove("z");
    let (writes, size): (usize, usize) = (batch.len(), batch.size_bytes());
    assert!(writes == 4 && size > 0);
    let () = buffered.apply_batch(batch)?;

    let (value, left): (Option<Value>, Option<Duration>) = (map.get("a")?, map.ttl("b")?);
    assert!(value.unwrap() == "1" && left.unwrap() <= HOUR && map.contains_key("b")?);
    assert_eq!(map.len()?, 5_u64);
    assert_eq!(keys(map.iter()), "abcde");
    assert_eq!(keys((&map).into_iter()), "abcde");
    assert_eq!(keys(map.range("b".."d")), "bc");
    assert_eq!(keys(map.range::<&str, _>(..)), "abcde");
    assert_eq!(
        keys(map.range::<&[u8], _>((Bound::Excluded(&b"d"[..]), Bound::Unbounded))),
        "e"
    );
    assert_eq!(keys(map.scan_prefix("c")), "c");
    assert_eq!((map.first()?, map.last()?), (row("a", "1"), row("e", "5")));
    assert_eq!(
        (map.get_lt("b")?, map.get_gt("b")?),
        (row("a", "1"), row("c", "3"))
    );
    fn last(mut all: impl DoubleEndedIterator<Item = Result<Value>> + Send + 'static) -> Value {
        all.next_back().unwrap().unwrap()
    }
    assert_eq!(
        [last(map.iter().keys()), last(map.iter().values())],
        ["e", "5"]
    );

    let snapshot: Snapshot = db.snapshot();
    assert_eq!(
        (map.pop_min()?, map.pop_max()?),
        (row("a", "1"), row("e", "5"))
    );
    let () = map.remove("b")?;
    let () = map.remove_range::<&str, _>("d"..)?;
    assert_eq!(keys(map.iter()), "c");
    let () = map.clear()?;
    assert_eq!(snapshot.get(&map, "a")?, Some(Value::from("1")));
    assert_eq!(keys(snapshot.iter(&map)), "abcde");
    assert_eq!(keys(snapshot.range::<&str, _>(&map, ..="b")), "ab");
    assert_eq!(keys(snapshot.scan_prefix(&map, "e")), "e");

    assert!(db.drop_keyspace("map")?);
    let dropped: Option<Keyspace> = db.existing_keyspace("map")?;
    assert!(dropped.is_none());
    Ok(())
}

#[test]
fn swaps_and_watches() -> Result<()> {
    let db = temporary()?;
    let mut watcher: Watcher = db.watch_prefix("k");
    assert!(db.compare_and_swap("k", None, Some(b"1"))?.is_done());
    // `Swap` and `Event` can be built, and matched without a wildcard.
    match db.compare_and_swap("k", Some(b"0"), None)? {
        Swap::Done => panic!("swapped"),
        Swap::Mismatch { current } => assert_eq!(current, Some(Value::from("1"))),
    }
    assert!(!Swap::Mismatch { current: None }.is_done());
    let new: Option<Value> =
        db.update_and_fetch("k", |old: Option<&[u8]>| Some([old?, b"2"].concat()))?;
    let old: Option<Value> = db.fetch_and_update::<Vec<u8>>("k", |_| None)?;
    assert_eq!([new.unwrap(), old.unwrap()], ["12", "12"]);

    let first: Event = watcher.next_timeout(HOUR).unwrap()?;
    assert_eq!(
        first,
        Event::Insert {
            key: "k".into(),
            value: "1".into()
        }
    );
    let key: &Value = first.key();
    match watcher.nth(1).unwrap()? {
        Event::Insert { key: _, value: _ } => panic!("inserted"),
        Event::Remove { key: removed } => assert_eq!(&removed, key),
    }
    Ok(())
}

#[test]
fn transactions() -> Result<(), Failure> {
    let db = temporary()?;
    let (one, other) = (db.keyspace("one")?, db.keyspace("other")?);
    let mut tries = 0;
    let seen = db.transaction::<String, Error>(|transaction: &mut Transaction| {
        tries += 1;
        let () = transaction.insert(&one, "a", "1")?;
        let () = transaction.insert_with_ttl(&other, "b", "2", HOUR)?;
        let () = transaction.remove(&one, "z")?;
        assert_eq!(transaction.get(&one, "a")?, Some(Value::from("1")));
        Ok(keys(transaction.range::<&str, _>(&one, "a"..))
            + &keys(transaction.scan_prefix(&other, "")))
    })?;
    assert_eq!((seen.as_str(), tries), ("ab", 1));
    let refused = db.transaction(|transaction| {
        transaction.remove(&one, "a")?;
        Err::<(), _>(Failure::ChangedMyMind)
    });
    assert!(matches!(refused, Err(Failure::ChangedMyMind)) && one.contains_key("a")?);
    Ok(())
}

#[test]
fn typed_keyspaces() -> Result<()> {
    let db = temporary()?;
    let ages: TypedKeyspace<String, u32> = db.keyspace("ages")?.typed::<String, u32>();
    let pair = |name: &str, age| (name.to_owned(), age);
    let all = |rows: TypedIter<String, u32>| rows.map(|row| row.unwrap().1).collect::<Vec<_>>();
    let () = ages.insert("ada", &36)?;
    let () = ages.insert_with_ttl(&"alan".to_owned(), &40, HOUR)?;
    assert_eq!(
        ages.update_and_fetch("alan", |age: Option<u32>| Some(age? + 1))?,
        Some(41)
    );
    assert_eq!(
        (ages.get("ada")?, ages.contains_key("bob")?),
        (Some(36), false)
    );
    assert_eq!(
        (ages.first()?, ages.last()?),
        (Some(pair("ada", 36)), Some(pair("alan", 41)))
    );
    assert_eq!(all(ages.iter()), [36, 41]);
    assert_eq!(all(ages.range("al".to_owned()..)), [41]);
    assert_eq!(all(ages.scan_prefix("ad")), [36]);
    db.transaction(|transaction| {
        let age: Option<u32> = ages.get_in(transaction, "ada")?;
        let () = ages.insert_in(transaction, "grace", &age.unwrap())?;
        let () = ages.remove_in(transaction, "ada")?;
        assert_eq!(all(ages.range_in(transaction, ..)), [41, 36]);
        Ok::<_, Error>(())
    })?;
    let () = ages.remove("alan")?;
    let raw: &Keyspace = ages.raw();
    assert_eq!(raw.len()?, 1);

    let twos = db.keyspace("twos")?.typed::<(String, u8), ()>();
    let threes = db.keyspace("threes")?.typed::<(u8, u8, u8), ()>();
    let fours = db.keyspace("fours")?.typed::<(i64, u8, u8, u8), ()>();
    twos.insert(&("a".to_owned(), 2), &())?;
    threes.insert(&(1, 2, 3), &())?;
    fours.insert(&(-1, 2, 3, 4), &())?;
    let found = [
        twos.scan_prefix("a").count(),
        threes.scan_prefix(&1).count(),
        fours.scan_prefix(&-1).count(),
    ];
    assert_eq!(found, [1; 3]);
    Ok(())
}

#[test]
fn errors_and_limits() -> Result<()> {
    use ErrorKind::*;
    for kind in [
        Invalid,
        TooLarge,
        Unsupported,
        NotFound,
        Locked,
        ReadOnly,
        OutOfSpace,
        Io,
        Damaged,
        Unavailable,
        NotPermitted,
        Conflict,
        Lagged,
    ] {
        let error: Error = Error::new(kind, "why");
        let (file, offset): (Option<&Path>, Option<u64>) = (error.file(), error.offset());
        assert_eq!(
            (error.kind(), error.may_have_happened(), file, offset),
            (kind, false, None, None)
        );
        assert!(error.to_string().contains("why"));
    }
    // A limit may rise, and never fall.
    const LIMITS: [usize; 4] = [
        limits::MAX_KEY_BYTES,
        limits::MAX_VALUE_BYTES,
        limits::MAX_BATCH_BYTES,
        limits::MAX_NAME_BYTES,
    ];
    assert!(
        LIMITS
            .iter()
            .zip([32 << 10, 256 << 20, 1 << 30, 255])
            .all(|(now, then)| *now >= then)
    );
    let long = vec![0; limits::MAX_KEY_BYTES + 1];
    assert_eq!(temporary()?.insert(long, "").unwrap_err().kind(), TooLarge);
    Ok(())
}
