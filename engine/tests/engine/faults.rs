//! The whole engine on a simulated disk, with a fault at each step in turn.

use quorate_engine::simulation::{Fault, SimulatedDisk};
use quorate_engine::{Batch, Config, Db, ErrorKind, Result};

use crate::support::{Contents, contents, kind, noise};

const COMMITS: u8 = 10;

fn open(disk: &SimulatedDisk) -> Result<Db> {
    disk.open_with(Config::new().memtable_bytes(20_000))
}

/// Together these rotate the log, checkpoint, and write, move and delete value files.
fn commit(db: &Db, number: u8) -> Result<()> {
    if number == 6 {
        return db.clear();
    }
    let mut batch = Batch::new();
    batch.insert([number % 3], noise(number.into(), 9000));
    batch.insert([10 + number], noise(0, 8200 * usize::from(number % 2)));
    db.apply_batch(batch)
}

/// The contents after each number of commits.
fn states() -> Vec<Contents> {
    let db = open(&SimulatedDisk::new()).unwrap();
    let state = |number| (contents(&db).unwrap(), commit(&db, number).unwrap()).0;
    (0..=COMMITS).map(state).collect()
}

/// Runs from creation to close, over one reopening, and counts the acknowledged commits.
fn life(disk: &SimulatedDisk, acknowledged: &mut usize) -> Result<()> {
    for numbers in [0..4, 4..COMMITS] {
        let db = open(disk)?;
        for number in numbers {
            commit(&db, number)?;
            *acknowledged += 1;
            if number == 4 {
                db.compact()?;
            }
        }
    }
    Ok(())
}

fn steps_of_a_life() -> u64 {
    let disk = SimulatedDisk::new();
    life(&disk, &mut 0).unwrap();
    disk.files().steps()
}

#[test]
fn power_can_fail_at_any_step_from_creation_to_close() {
    let states = states();
    for step in 0..steps_of_a_life() {
        for fault in [Fault::Dead, Fault::Once] {
            let (disk, mut acknowledged) = (SimulatedDisk::new(), 0);
            disk.files().plan(fault, step);
            let _ = life(&disk, &mut acknowledged);
            for crash in 0..4 {
                let disk = disk.fork();
                match crash {
                    0 => disk.files().kill(),
                    1 => disk.crash(),
                    _ => disk.files().tear(step * 4 + crash),
                }
                let db = open(&disk).unwrap_or_else(|error| panic!("step {step}: {error}"));
                let found = contents(&db).unwrap();
                assert!(
                    states[acknowledged..]
                        .iter()
                        .take(2)
                        .any(|state| *state == found)
                );
                // What recovery has shown is durable.
                disk.crash();
                assert!(
                    contents(&open(&disk).unwrap()).unwrap() == found,
                    "step {step}"
                );
            }
        }
    }
}

#[test]
fn the_disk_can_fill_at_any_step_and_writes_resume_without_reopening() {
    let states = states();
    let mut refusals = 0;
    for step in 0..steps_of_a_life() {
        let disk = SimulatedDisk::new();
        let db = open(&disk).unwrap();
        disk.files().plan(Fault::Full, step);
        for number in 0..COMMITS {
            if let Err(error) = commit(&db, number) {
                refusals += 1;
                assert_eq!(error.kind(), ErrorKind::OutOfSpace);
                assert_eq!(kind(commit(&db, number)), Some(ErrorKind::OutOfSpace));
                assert!(contents(&db).unwrap() == states[usize::from(number)]);
                disk.files().heal();
                commit(&db, number).unwrap();
            }
        }
        disk.files().heal();
        disk.crash();
        assert!(contents(&open(&disk).unwrap()).unwrap() == states[usize::from(COMMITS)]);
    }
    assert!(refusals > 50);
}

#[test]
fn a_failed_commit_is_in_doubt_only_until_the_next_one_succeeds() {
    for step in [0, 1] {
        let disk = SimulatedDisk::new();
        let db = open(&disk).unwrap();
        db.remove("the first commit takes more steps").unwrap();
        db.buffered().insert("buffered", "").unwrap();
        disk.files().plan(Fault::Once, step);
        assert!(db.insert("failed", "").unwrap_err().may_have_happened());
        assert!(!db.contains_key("failed").unwrap());
        db.insert("later", "").unwrap();
        disk.crash();
        let keys: Vec<_> = open(&disk)
            .unwrap()
            .iter()
            .keys()
            .map(Result::unwrap)
            .collect();
        assert_eq!(keys, ["buffered", "later"]);
    }
}

#[test]
fn concurrent_commits_agree_with_their_answers_when_syncs_fail() {
    let disk = SimulatedDisk::new();
    let db = open(&disk).unwrap();
    let write = |thread: u8| {
        let outcome = |attempt: u8| {
            if attempt % 16 == thread {
                disk.files().plan(Fault::Once, u64::from(attempt / 16));
            }
            let done = db.insert([thread, attempt], "").is_ok();
            assert_eq!(db.contains_key([thread, attempt]).unwrap(), done);
            done.then_some(vec![thread, attempt])
        };
        (0..200).filter_map(outcome).collect::<Vec<_>>()
    };
    let acknowledged = std::thread::scope(|scope| {
        let threads = [0, 1, 2, 3].map(|thread| scope.spawn(move || write(thread)));
        threads.map(|thread| thread.join().unwrap()).concat()
    });
    disk.files().heal();
    db.flush().unwrap();
    disk.crash();
    let found = contents(&open(&disk).unwrap()).unwrap();
    assert!(acknowledged.len() < 800 && found["default"].keys().eq(&acknowledged));
}

#[test]
fn an_error_while_opening_changes_nothing_and_the_next_open_has_everything() {
    let crashed = SimulatedDisk::new();
    let db = open(&crashed).unwrap();
    (0..COMMITS).for_each(|number| commit(&db, number).unwrap());
    let expected = contents(&db).unwrap();
    crashed.files().kill();
    for step in 0.. {
        let disk = crashed.fork();
        disk.files().plan(Fault::Once, step);
        let Err(error) = open(&disk) else {
            assert!(step > 10);
            break;
        };
        assert_eq!(error.kind(), ErrorKind::Io);
        assert!(
            disk.files().files() == crashed.files().files(),
            "step {step}"
        );
        assert!(contents(&open(&disk).unwrap()).unwrap() == expected);
    }
}

#[test]
fn a_durable_commit_is_one_write_and_one_sync_and_a_buffered_one_is_neither() {
    let disk = SimulatedDisk::new();
    let db = open(&disk).unwrap();
    db.insert("the first commit also writes zeros ahead", "")
        .unwrap();
    let start = disk.files().steps();
    db.buffered().insert("a", "").unwrap();
    assert_eq!(disk.files().steps(), start);
    db.insert("b", "").unwrap();
    assert_eq!(disk.files().steps(), start + 2);
}
