//! What is removed stays removed, and its space comes back.

use std::time::Duration;

use quorate_engine::{Config, Db, StoreKind};

use crate::support::{
    STORES, contents, eventually, files, noise, restore, setting, small, temporary,
};

fn disk_bytes(db: &Db) -> u64 {
    db.stats().unwrap().disk_bytes
}

#[test]
fn what_is_removed_stays_removed_through_compaction_and_a_crash() {
    for &store in STORES {
        let folder = tempfile::tempdir().unwrap();
        let db = small(&folder, store)
            .memtable_bytes(1 << 20)
            .without_threads()
            .open()
            .unwrap();
        let [cleared, _, ranged] = ["cleared", "dropped", "ranged"].map(|name| {
            let keyspace = db.keyspace(name).unwrap().buffered();
            (0..200).for_each(|key| keyspace.insert([key], "v").unwrap());
            keyspace
        });
        db.insert("single", noise(0, 20_000)).unwrap();
        db.compact().unwrap();
        cleared.clear().unwrap();
        ranged.remove_range([1]..).unwrap();
        db.drop_keyspace("dropped").unwrap();
        db.remove("single").unwrap();

        for maintenance in [|_: &Db| Ok(()), Db::checkpoint, Db::compact] {
            maintenance(&db).unwrap();
            // Without threads, a copy of the files is what a crash would leave.
            let crashed = tempfile::tempdir().unwrap();
            restore(crashed.path(), &files(folder.path()));
            let db = Db::open(&crashed).unwrap();
            assert!(db.keyspace("new").unwrap().is_empty().unwrap());
            let sizes = contents(&db)
                .unwrap()
                .into_iter()
                .map(|(name, rows)| (name, rows.len()));
            let expected = [("cleared", 0), ("default", 0), ("new", 0), ("ranged", 1)];
            assert!(sizes.eq(expected.map(|(name, size)| (name.into(), size))));
        }
    }
}

#[test]
fn the_space_of_large_values_comes_back_by_itself() {
    std::thread::scope(|scope| {
        for &store in STORES {
            scope.spawn(move || {
                let db = Config::new().temporary(true).store(store).open().unwrap();
                (0..32).for_each(|key| db.insert([key], noise(key.into(), 256 << 10)).unwrap());
                db.checkpoint().unwrap();
                // Some are overwritten, and most removed. Two keep the value file alive.
                (2..8).for_each(|key| db.insert([key], "small").unwrap());
                (8..32).for_each(|key| db.remove([key]).unwrap());
                db.insert("brief", noise(0, 4 << 20)).unwrap();
                db.remove("brief").unwrap();
                eventually("the space came back", || disk_bytes(&db) < 1200 << 10);
                assert!(
                    (0..2)
                        .all(|key| db.get([key]).unwrap().unwrap() == noise(key.into(), 256 << 10))
                );
            });
        }
    });
}

#[test]
fn the_space_of_large_values_comes_back_although_commits_never_pause() {
    let db = temporary();
    db.insert("large", noise(0, 1 << 20)).unwrap();
    db.checkpoint().unwrap();
    eventually("the space came back", || {
        db.remove("large").unwrap();
        disk_bytes(&db) < 100_000
    });
}

#[test]
fn the_space_of_expired_and_cleared_keys_comes_back_by_itself() {
    let db = temporary();
    let cleared = db.keyspace("cleared").unwrap();
    let mut watcher = db.watch_prefix("large");
    let lifetime = Duration::from_millis(300);
    for key in (0..1000_u32).map(u32::to_be_bytes) {
        db.insert_with_ttl(key, [0; 1000], lifetime).unwrap();
        cleared.insert(key, [0; 1000]).unwrap();
    }
    db.insert_with_ttl("large", noise(0, 1 << 20), lifetime)
        .unwrap();
    db.checkpoint().unwrap();
    assert!(disk_bytes(&db) > 1 << 20);
    cleared.clear().unwrap();
    eventually("the space came back", || disk_bytes(&db) < 100_000);
    assert!(matches!(
        watcher.nth(1),
        Some(Ok(quorate_engine::Event::Remove { .. }))
    ));
}

#[test]
fn a_snapshot_keeps_its_files_and_no_longer() {
    let db = temporary();
    db.insert("k", noise(1, 1 << 20)).unwrap();
    db.compact().unwrap();
    let snapshot = db.snapshot();
    db.remove("k").unwrap();
    db.compact().unwrap();
    assert!(snapshot.get(&db, "k").unwrap().unwrap() == noise(1, 1 << 20));
    drop(snapshot);
    eventually("the file went", || disk_bytes(&db) < 10_000);
}

#[test]
fn compaction_does_not_rewrite_large_values() {
    let db = temporary();
    db.insert("large", noise(1, 100_000)).unwrap();
    db.compact().unwrap();
    let before = files(&db.path().join("values"));
    db.insert("small", "").unwrap();
    db.compact().unwrap();
    assert!(before.len() == 1 && files(&db.path().join("values")) == before);
}

/// `QUORATE_UPDATES=1000000` runs it at full length.
#[test]
fn one_busy_key_beside_an_idle_keyspace_takes_bounded_space() {
    let folder = tempfile::tempdir().unwrap();
    let config = small(&folder, StoreKind::Lsm).memtable_bytes(128 << 10);
    let db = config.open().unwrap();
    db.keyspace("idle").unwrap().insert("k", "v").unwrap();
    let (busy, updates) = (db.buffered(), setting("QUORATE_UPDATES").unwrap_or(30_000));
    for update in 1..=updates {
        let value = update.to_be_bytes().repeat(12);
        busy.insert_with_ttl("k", value, Duration::from_secs(86_400))
            .unwrap();
        if update % 1000 == 0 {
            assert!(disk_bytes(&db) < 500_000);
        }
    }
    drop((db, busy));
    let db = config.open().unwrap();
    assert!(
        db.stats().unwrap().memtable_bytes < 300_000,
        "so much was replayed"
    );
    assert_eq!(
        db.get("k").unwrap().unwrap(),
        updates.to_be_bytes().repeat(12)
    );
    assert_eq!(db.keyspace("idle").unwrap().get("k").unwrap().unwrap(), "v");
}
