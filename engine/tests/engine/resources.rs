//! Threads, descriptors, memory, and sizes past 4 GiB.

use std::fs;
use std::io::{BufRead, BufReader};
use std::time::Instant;

use quorate_engine::limits::{MAX_BATCH_BYTES, MAX_VALUE_BYTES};
use quorate_engine::{Batch, Config, Db, ErrorKind, check};

use crate::support::{STORES, alone, child, eventually, kind, noise, role, setting};

fn peak_memory_mib() -> u64 {
    let status = fs::read_to_string("/proc/self/status").unwrap();
    let line = status
        .lines()
        .find(|line| line.starts_with("VmHWM:"))
        .unwrap();
    line.split_whitespace()
        .nth(1)
        .unwrap()
        .parse::<u64>()
        .unwrap()
        / 1024
}

/// Distinct keys in no order.
fn scattered(number: u64) -> [u8; 8] {
    number.wrapping_mul(0x9E37_79B9_7F4A_7C15).to_be_bytes()
}

#[test]
fn a_thousand_reopenings_leave_no_lock_thread_or_descriptor() {
    alone(|| {
        let counts = || {
            ["task", "fd"].map(|what| fs::read_dir(format!("/proc/self/{what}")).unwrap().count())
        };
        let before = counts();
        for (&store, cycles) in STORES.iter().zip([1000_u32, 20]) {
            let folder = tempfile::tempdir().unwrap();
            for cycle in 0..cycles {
                let config = Config::new().path(&folder).store(store);
                let db = config.memtable_bytes(8 << 10).open().unwrap();
                assert!(cycle == 0 || db.contains_key((cycle - 1).to_be_bytes()).unwrap());
                db.buffered().insert(cycle.to_be_bytes(), "").unwrap();
            }
            // sled keeps a pool of threads for the whole process.
            if cycles == 1000 {
                eventually("all was released", || counts() == before);
            }
        }
    });
}

/// `QUORATE_KEYS=5000000` runs it at full size.
#[test]
fn a_fast_writer_of_tiny_keys_and_a_stuck_watcher_stay_within_the_memory_bound() {
    alone(|| {
        let keys = setting("QUORATE_KEYS").unwrap_or(600_000);
        let db = Config::new()
            .temporary(true)
            .cache_capacity(1 << 20)
            .open()
            .unwrap();
        let _stuck = db.watch_prefix("");
        for first in (0..keys).step_by(1000) {
            let mut batch = Batch::new();
            (first..first + 1000).for_each(|key| _ = batch.insert(scattered(key), ""));
            db.apply_batch(batch).unwrap();
        }
        assert!(
            (0..keys)
                .step_by(97)
                .all(|key| db.contains_key(scattered(key)).unwrap())
        );
        let peak = peak_memory_mib();
        eprintln!("{keys} keys: {peak} MiB at the peak");
        // The cache, the memtables, the watcher, this program, and the filters.
        assert!(peak <= 1 + 8 + 16 + 32 + ((8 * keys) >> 20));
    });
}

#[test]
#[ignore = "writes 1.2 GB; run it in an optimised build"]
fn ten_million_keys_fit_in_512_mib_and_reopen_after_a_crash() {
    const KEYS: u64 = 10_000_000;
    let key = |number| [scattered(number), number.to_be_bytes()].concat();
    let value = |number| scattered(number).repeat(13)[..100].to_vec();
    let open = |path: &str| {
        Config::new()
            .path(path)
            .cache_capacity(256 << 20)
            .open()
            .unwrap()
    };
    if let Some(path) = role() {
        let db = open(&path);
        // Reads fill both caches while the writes go on.
        for first in (0..KEYS).step_by(1000) {
            let mut batch = Batch::new();
            (first..first + 1000).for_each(|number| _ = batch.insert(key(number), value(number)));
            db.buffered().apply_batch(batch).unwrap();
            for number in
                (first..first + 250).map(|read| u64::from_be_bytes(scattered(read)) % (first + 1))
            {
                assert!(db.get(key(number)).unwrap().unwrap() == value(number));
            }
        }
        db.flush().unwrap();
        println!("peak {}", peak_memory_mib());
        loop {
            std::thread::park();
        }
    }
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().to_str().unwrap();
    let mut writer = child(path).spawn().unwrap();
    let mut lines = BufReader::new(writer.stdout.take().unwrap()).lines();
    let peak = lines.find_map(|line| line.unwrap().strip_prefix("peak ")?.parse::<u64>().ok());
    writer.kill().unwrap();
    writer.wait().unwrap();

    let start = Instant::now();
    let db = open(path);
    let (reopening, replayed) = (start.elapsed(), db.stats().unwrap().memtable_bytes >> 20);
    eprintln!("{peak:?} MiB at the peak; reopened in {reopening:?}, with {replayed} MiB replayed");
    assert!(peak.unwrap() <= 512 && replayed <= 65);
    assert_eq!(db.len().unwrap(), KEYS);
}

#[test]
#[ignore = "needs 10 GB of disk and 8 GB of memory"]
fn the_largest_values_and_batches_fill_files_past_4_gib() {
    let folder = tempfile::tempdir().unwrap();
    let config = Config::new()
        .path(&folder)
        .memtable_bytes(8 << 30)
        .without_threads();
    let mut value = noise(0, MAX_VALUE_BYTES);
    let db = config.open().unwrap();
    let mut batch = Batch::new();
    (0..4).for_each(|key| _ = batch.insert([key], &value[..MAX_VALUE_BYTES - 1]));
    assert_eq!(batch.size_bytes(), MAX_BATCH_BYTES);
    db.apply_batch(batch.clone()).unwrap();
    batch.remove("!");
    assert_eq!(kind(db.apply_batch(batch)), Some(ErrorKind::TooLarge));
    for key in 4..18 {
        value[0] = key;
        db.insert([key], &value).unwrap();
    }
    let verify = |db: &Db| {
        for key in 4..18 {
            let found = db.get([key]).unwrap().unwrap();
            assert!(found[0] == key && found[1..] == value[1..]);
        }
    };
    assert!(db.stats().unwrap().log_bytes > 4 << 30);
    // Without this folder the checkpoint at close fails, so the next open must replay the log.
    fs::remove_dir(folder.path().join("values")).unwrap();
    drop(db);
    let db = config.open().unwrap();
    assert!(db.stats().unwrap().memtable_bytes > 4 << 30);
    verify(&db);
    db.checkpoint().unwrap();
    assert!(fs::metadata(folder.path().join("values/1")).unwrap().len() > 4 << 30);
    verify(&db);
    drop(db);
    assert!(check(&folder).unwrap().is_sound());
}
