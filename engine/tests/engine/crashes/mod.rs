//! Real processes that are killed, and a real file system that loses power or fills up.

mod loop_disk;
mod workload;

use std::fs;
use std::io::Write;

use quorate_engine::{Db, ErrorKind, StoreKind, check};

use self::loop_disk::LoopDisk;
use self::workload::{Workload, be_the_writer};
use crate::support::{STORES, contents, kind, noise, seeds, small};

/// One run in this many starts on a new database, so that creation is interrupted too.
const FRESH: u64 = 50;

fn survive(store: StoreKind, disk: Option<&LoopDisk>, runs: u64) {
    let folder = tempfile::tempdir().unwrap();
    let path = disk.map_or(folder.path(), |disk| &disk.path).join("db");
    let (mut workload, mut batches) = (Workload::new(&path, store), 0);
    seeds(runs, |seed| {
        if seed % FRESH == 0 && path.exists() {
            fs::remove_dir_all(&path).unwrap();
            fs::File::open(path.parent().unwrap())
                .unwrap()
                .sync_all()
                .unwrap();
            batches += workload.batches();
            workload = Workload::new(&path, store);
        }
        workload.run(seed, || disk.iter().for_each(|disk| disk.cut_power()));
        disk.iter().for_each(|disk| disk.remount("rw"));
        // Now and then the next writer has to recover by itself.
        if seed % 4 != 1 {
            workload.verify().unwrap();
        }
    });
    workload.verify().unwrap();
    assert!(check(&path).unwrap().is_sound());
    eprintln!("{store}: {} batches survived", batches + workload.batches());
}

#[test]
fn sigkill_loses_no_acknowledged_write_and_splits_no_batch() {
    if !be_the_writer() {
        STORES.iter().for_each(|&store| survive(store, None, 12));
    }
}

#[test]
fn power_cuts_lose_no_acknowledged_write_on_lsm() {
    if !be_the_writer()
        && let Some(disk) = LoopDisk::new(512)
    {
        survive(StoreKind::Lsm, Some(&disk), 6);
    }
}

#[cfg(feature = "sled")]
#[test]
fn power_cuts_lose_no_acknowledged_write_on_sled() {
    if !be_the_writer()
        && let Some(disk) = LoopDisk::new(512)
    {
        survive(StoreKind::Sled, Some(&disk), 6);
    }
}

#[test]
fn a_writer_that_acknowledges_too_early_is_caught() {
    if !be_the_writer() {
        let folder = tempfile::tempdir().unwrap();
        let mut workload = Workload::new(folder.path(), StoreKind::Lsm);
        workload.lying = true;
        let finding = (0..50).find_map(|seed| {
            workload.run(seed, || ());
            workload.verify().err()
        });
        assert!(finding.unwrap().contains("was acknowledged"));
    }
}

#[test]
fn a_full_disk_refuses_writes_serves_reads_and_recovers() {
    let Some(disk) = LoopDisk::new(16) else {
        return;
    };
    seeds(4, |seed| {
        let (path, ballast) = (disk.path.join("db"), disk.path.join("ballast"));
        let config = small(&path, StoreKind::Lsm).memtable_bytes(100_000);
        let db = config.open().unwrap();
        let mut filler = fs::File::create(&ballast).unwrap();
        while filler.write_all(&[1; 1 << 16]).is_ok() {}
        let room = 100_000 + (seed * 37_000) % 900_000;
        filler
            .set_len(filler.metadata().unwrap().len() - room)
            .unwrap();
        filler.sync_all().unwrap();

        let value = |key: u64| noise(key, if key.is_multiple_of(16) { 9000 } else { 900 });
        let insert = |db: &Db, key: u64| db.insert(key.to_be_bytes(), value(key));
        let holds = |db: &Db, count: u64| {
            let rows = contents(db).unwrap().remove("default").unwrap();
            assert!(
                rows.into_values()
                    .take(count as usize)
                    .eq((0..count).map(value))
            );
        };
        let stored = (0..).find(|&key| insert(&db, key).is_err()).unwrap();
        while filler.write_all(&[1; 1 << 10]).is_ok() {}
        assert_eq!(
            kind(db.insert("large", noise(0, 2 << 20))),
            Some(ErrorKind::OutOfSpace)
        );
        holds(&db, stored);
        let db = if seed % 2 == 0 {
            drop(db);
            holds(&config.clone().read_only(true).open().unwrap(), stored);
            config.open().unwrap()
        } else {
            db
        };

        // Removing the file frees nothing while another test's child shares its descriptor, and
        // ext4 reuses blocks only after its journal is synced.
        filler.set_len(0).unwrap();
        filler.sync_all().unwrap();
        drop(filler);
        fs::remove_file(ballast).unwrap();
        (stored..stored + 200).for_each(|key| insert(&db, key).unwrap());
        disk.cut_power();
        drop(db);
        disk.remount("rw");
        holds(&config.open().unwrap(), stored + 200);
        assert!(check(&path).unwrap().is_sound());
        fs::remove_dir_all(path).unwrap();
    });
}

#[test]
fn a_crashed_database_opens_on_a_read_only_disk() {
    let Some(disk) = LoopDisk::new(64) else {
        return;
    };
    for &store in STORES {
        let config = small(disk.path.join(store.to_string()), store);
        let db = config.open().unwrap();
        (0..60).for_each(|key| db.insert([key], noise(0, 200 * usize::from(key))).unwrap());
        let expected = contents(&db).unwrap();
        disk.cut_power();
        drop(db);
        disk.remount("rw");
        disk.remount("ro");
        assert_eq!(kind(config.open()), Some(ErrorKind::Io));
        assert!(contents(&config.read_only(true).open().unwrap()).unwrap() == expected);
        disk.remount("rw");
    }
}
