//! Threads that share a database, while checkpoints and compactions run beneath them.

use std::sync::atomic::{AtomicBool, Ordering};
use std::thread::scope;

use quorate_engine::{Batch, Db, Durability, Error, ErrorKind, StoreKind, Value};

use crate::support::{STORES, kind, small, temporary};

fn number(value: Option<impl AsRef<[u8]>>) -> u64 {
    value.map_or(0, |value| {
        u64::from_be_bytes(value.as_ref().try_into().unwrap())
    })
}

fn in_threads(count: u64, work: impl Fn(u64) + Sync) {
    let work = &work;
    scope(|scope| (0..count).for_each(|thread| drop(scope.spawn(move || work(thread)))));
}

/// Repeats `read` on another thread while `write` runs.
fn beside(write: impl FnOnce() + Send, mut read: impl FnMut()) {
    scope(|scope| {
        let writer = scope.spawn(write);
        while !writer.is_finished() {
            read();
        }
    });
    read();
}

#[test]
fn concurrent_updates_lose_no_increment() {
    let folder = tempfile::tempdir().unwrap();
    let db = small(&folder, StoreKind::Lsm).open().unwrap();
    in_threads(8, |thread| {
        let counters = if thread % 2 == 0 {
            db.buffered()
        } else {
            (*db).clone()
        };
        for pass in 0..100 {
            let increment = |old: Option<&[u8]>| Some((number(old) + 1).to_be_bytes());
            counters.update_and_fetch([pass % 2], increment).unwrap();
        }
    });
    drop(db);
    let db = Db::open(&folder).unwrap();
    assert_eq!([0, 1].map(|key| number(db.get([key]).unwrap())), [400, 400]);
}

#[test]
fn each_row_of_a_queue_is_popped_once() {
    let db = temporary();
    (0..400_u64).for_each(|job| db.insert(job.to_be_bytes(), "").unwrap());
    let taken = std::sync::Mutex::new(Vec::new());
    in_threads(4, |_| {
        while let Some((job, _)) = db.pop_min().unwrap() {
            taken.lock().unwrap().push(number(Some(job)));
        }
    });
    let mut taken = taken.into_inner().unwrap();
    taken.sort();
    assert!(taken.into_iter().eq(0..400));
}

#[test]
fn readers_never_see_a_part_of_a_batch_or_an_older_value() {
    for &store in STORES {
        let folder = tempfile::tempdir().unwrap();
        let db = small(&folder, store).open().unwrap();
        let write = || {
            for pass in 1..=1500_u64 {
                let mut batch = Batch::new();
                (0..4).for_each(|key| _ = batch.insert([key], pass.to_be_bytes()));
                db.buffered().apply_batch(batch).unwrap();
                db.buffered().insert("single", pass.to_be_bytes()).unwrap();
                assert_eq!(number(db.get("single").unwrap()), pass);
            }
        };
        let mut newest = 0;
        beside(write, || {
            for key in [&b"single"[..], &[0], &[3], &[1]] {
                let read = number(db.get(key).unwrap());
                assert!(read >= newest || key == b"single" && read + 1 >= newest);
                newest = newest.max(read);
            }
            let values: Vec<Value> = db.range(..[4]).values().map(Result::unwrap).collect();
            assert!(values.is_empty() || values == vec![values[0].clone(); 4]);
        });
        assert_eq!(newest, 1500);
        assert!(db.stats().unwrap().checkpoints > 10);
    }
}

#[test]
fn transfers_between_keyspaces_keep_the_total_in_snapshots_and_backups() {
    for &store in STORES {
        let folder = tempfile::tempdir().unwrap();
        let db = small(&folder, store).open().unwrap();
        let banks = ["north", "south"].map(|name| db.keyspace(name).unwrap());
        (0..3).for_each(|account| banks[0].insert([account], 100_u64.to_be_bytes()).unwrap());
        let transfer = |thread: u64| {
            for pass in 0..80 {
                let (from, to) = (&banks[pass % 2], &banks[1 - pass % 2]);
                let (payer, payee) = ([(pass / 2 % 3) as u8], [(thread % 3) as u8]);
                db.transaction(|tx| {
                    let amount = number(tx.get(from, payer)?).div_ceil(2);
                    let left = number(tx.get(from, payer)?) - amount;
                    let sum = number(tx.get(to, payee)?) + amount;
                    tx.insert(from, payer, left.to_be_bytes())?;
                    tx.insert(to, payee, sum.to_be_bytes())
                })
                .unwrap();
            }
        };
        let total = |db: &Db| -> u64 {
            let snapshot = db.snapshot();
            let rows = |name| snapshot.iter(&db.keyspace(name).unwrap()).values();
            (["north", "south"].into_iter().flat_map(rows))
                .map(|value| number(value.ok()))
                .sum()
        };
        let mut backups = 0;
        beside(
            || in_threads(4, transfer),
            || {
                assert_eq!(total(&db), 300);
                if backups < 3 {
                    let copy = tempfile::tempdir().unwrap();
                    db.backup(&copy).unwrap();
                    assert_eq!(total(&Db::open(&copy).unwrap()), 300);
                    backups += 1;
                }
            },
        );
    }
}

#[test]
fn range_reads_admit_no_phantoms() {
    let folder = tempfile::tempdir().unwrap();
    let db = Db::open(&folder).unwrap();
    // Each adds a key that no one else reads or writes, so only the range connects them.
    in_threads(6, |thread| {
        for room in 0..30 {
            db.transaction(|tx| match tx.scan_prefix(&db, [room]).count() {
                0 | 1 => tx.insert(&db, [room, thread as u8], ""),
                _ => Ok(()),
            })
            .unwrap();
        }
    });
    assert!((0..30).all(|room| db.scan_prefix([room]).count() == 2));
}

#[test]
fn only_the_walked_part_of_a_range_conflicts() {
    for (intruder, expected_attempts) in [("a", 2), ("b", 2), ("c", 1), ("x", 1), ("z", 2)] {
        let db = temporary();
        ["b", "m", "y"]
            .iter()
            .for_each(|key| db.insert(key, "").unwrap());
        let mut attempts = 0;
        db.transaction(|tx| {
            let mut rows = tx.scan_prefix(&db, "");
            rows.next().and(rows.next_back()).unwrap()?;
            attempts += 1;
            db.insert(intruder, "new")?;
            tx.insert(&db, "out", "")
        })
        .unwrap();
        assert_eq!(attempts, expected_attempts, "{intruder}");
    }
}

#[test]
fn a_long_transaction_commits_although_writers_keep_changing_what_it_reads() {
    let folder = tempfile::tempdir().unwrap();
    let db = small(&folder, StoreKind::Lsm)
        .durability(Durability::Buffered)
        .open()
        .unwrap();
    let done = AtomicBool::new(false);
    scope(|scope| {
        scope.spawn(|| {
            for pass in (0_u64..).take_while(|_| !done.load(Ordering::Relaxed)) {
                db.insert("hot", pass.to_be_bytes()).unwrap();
            }
        });
        let copied = db.transaction(|tx| {
            let hot = tx.get(&db, "hot")?;
            std::thread::sleep(std::time::Duration::from_millis(20));
            tx.insert(&db, "copy", hot.unwrap_or_default())
        });
        done.store(true, Ordering::Relaxed);
        copied.unwrap();
    });
    assert!(db.contains_key("copy").unwrap());
}

#[test]
fn a_transaction_that_spoils_its_own_reads_ends_and_lets_writers_in() {
    let db = temporary();
    let spoiled = db.transaction(|tx| {
        db.insert("k", (number(tx.get(&db, "k")?) + 1).to_be_bytes())?;
        tx.insert(&db, "out", "")?;
        Ok::<_, Error>(())
    });
    assert_eq!(kind(spoiled), Some(ErrorKind::Conflict));
    in_threads(1, |_| db.insert("other", "").unwrap());
    assert!(!db.contains_key("out").unwrap());
}
