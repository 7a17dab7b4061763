//! Large values are written once, where the log's segment can be kept for them.

use std::path::Path;
use std::time::Duration;

use quorate_engine::simulation::{Fault, SimulatedDisk};
use quorate_engine::{Batch, Config, Db, ErrorKind, Result};

use crate::support::{STORES, contents, files, kind, noise, small};

const BYTES: usize = 40_000;

fn open(disk: &SimulatedDisk) -> Result<Db> {
    disk.open_with(Config::new().memtable_bytes(1 << 20))
}

fn value_files(disk: &SimulatedDisk) -> Vec<String> {
    let paths = disk.files().files().into_iter().map(|(path, _)| path);
    let paths = paths.filter(|path| path.parent().unwrap().ends_with("values"));
    let name = |path: &Path| path.file_name().unwrap().to_str().unwrap().to_owned();
    paths.map(|path| name(&path)).collect()
}

/// Large values at many places in their records and frames, among the other kinds of write.
fn fill(db: &Db) {
    let mut batch = Batch::new();
    batch.insert("small", "first").remove("absent");
    for key in 0..8 {
        batch.insert([key], noise(key.into(), BYTES + usize::from(key)));
    }
    batch.insert([0], noise(20, BYTES));
    db.apply_batch(batch).unwrap();
    let buffered = db.buffered();
    for key in 8..18 {
        buffered.insert([key, 0], "between").unwrap();
        buffered.insert([key], noise(key.into(), BYTES)).unwrap();
    }
    let day = Duration::from_secs(86_400);
    db.insert_with_ttl("expiring", noise(21, BYTES), day)
        .unwrap();
    db.insert([1], "small now").unwrap();
}

#[test]
fn a_segment_of_large_values_becomes_their_value_file_on_every_store() {
    for &store in STORES {
        let folder = tempfile::tempdir().unwrap();
        let config = small(&folder, store)
            .memtable_bytes(1 << 20)
            .without_threads();
        let db = config.open().unwrap();
        fill(&db);
        let expected = contents(&db).unwrap();
        db.checkpoint().unwrap();
        assert!(files(&folder.path().join("values")).keys().eq(["1.log"]));
        drop(db);
        let db = config.open().unwrap();
        assert!(contents(&db).unwrap() == expected);
        assert!(db.ttl("expiring").unwrap().is_some());
    }
}

#[test]
fn a_segment_is_not_kept_if_much_of_it_is_dead_or_should_be_compressed() {
    for compress in [false, true] {
        let disk = SimulatedDisk::new();
        let config = Config::new().memtable_bytes(1 << 20).compression(compress);
        let db = disk.open_with(config).unwrap();
        fill(&db);
        if !compress {
            db.remove([2]).unwrap();
        }
        db.checkpoint().unwrap();
        assert_eq!(value_files(&disk), ["1"]);
    }
}

#[test]
fn recovered_values_are_copied_and_later_ones_stay_in_the_same_segment() {
    let disk = SimulatedDisk::new();
    let crashed = open(&disk).unwrap();
    crashed.insert("recovered", noise(30, 9000)).unwrap();
    disk.crash();
    let db = open(&disk).unwrap();
    fill(&db);
    let expected = contents(&db).unwrap();
    db.checkpoint().unwrap();
    assert_eq!(value_files(&disk), ["1", "1.log"]);
    assert!(contents(&db).unwrap() == expected);
}

#[test]
fn compacting_leaves_nothing_of_the_small_rows_in_a_kept_segment() {
    let disk = SimulatedDisk::new();
    let db = open(&disk).unwrap();
    let is_on_disk = || {
        disk.contents()
            .windows(9)
            .any(|bytes| bytes == b"forget me")
    };
    db.insert("large", noise(0, BYTES)).unwrap();
    db.insert("small", "forget me").unwrap();
    db.checkpoint().unwrap();
    db.remove("small").unwrap();
    db.checkpoint().unwrap();
    assert!(is_on_disk() && value_files(&disk) == ["1.log"]);
    db.compact().unwrap();
    assert!(!is_on_disk() && db.get("large").unwrap().unwrap() == noise(0, BYTES));
}

#[test]
fn a_damaged_value_does_not_hold_up_the_others_of_its_commit() {
    let disk = SimulatedDisk::new();
    let db = open(&disk).unwrap();
    let mut batch = Batch::new();
    batch
        .insert("damaged", noise(0, BYTES))
        .insert("sound", noise(1, BYTES));
    db.apply_batch(batch).unwrap();
    db.checkpoint().unwrap();
    disk.alter(|path, bytes| {
        if path.ends_with("values/1.log") {
            bytes[1000] ^= 1;
        }
    });
    assert_eq!(kind(db.get("damaged")), Some(ErrorKind::Damaged));
    db.compact().unwrap();
    assert_eq!(value_files(&disk), ["1.log", "2"]);
    assert_eq!(kind(db.get("damaged")), Some(ErrorKind::Damaged));
    db.remove("damaged").unwrap();
    db.compact().unwrap();
    assert_eq!(value_files(&disk), ["2"]);
    assert!(db.get("sound").unwrap().unwrap() == noise(1, BYTES));
}

#[test]
fn keeping_a_segment_can_fail_at_any_step() {
    let mut copied_instead = 0;
    for step in 0.. {
        let mut is_past_the_end = false;
        for fault in [Fault::Once, Fault::Full, Fault::Dead] {
            let disk = SimulatedDisk::new();
            let db = open(&disk).unwrap();
            db.insert("large", noise(0, BYTES)).unwrap();
            let (expected, start) = (contents(&db).unwrap(), disk.files().steps());
            disk.files().plan(fault, step);
            let is_done = db.checkpoint().is_ok();
            is_past_the_end = disk.files().steps() - start <= step;
            disk.files().heal();
            copied_instead += usize::from(is_done && value_files(&disk) == ["1"]);
            for seed in 0..8 {
                let crashed = disk.fork();
                crashed.files().tear(step * 8 + seed);
                let db = open(&crashed).unwrap();
                db.insert("later", noise(1, BYTES)).unwrap();
                db.checkpoint().unwrap();
                db.remove("later").unwrap();
                assert!(contents(&db).unwrap() == expected, "step {step}");
            }
            db.checkpoint().unwrap();
            disk.crash();
            assert!(
                contents(&open(&disk).unwrap()).unwrap() == expected,
                "step {step}"
            );
        }
        if is_past_the_end {
            break;
        }
    }
    assert!(copied_instead > 0);
}
