//! The log on a simulated disk that fails, tears and reorders.

use std::path::Path;

use quorate_wal::disk::{Fault, Simulated};
use quorate_wal::{Error, Log, Recovery, Result, salvage};

fn folder() -> &'static Path {
    Path::new("/log")
}

fn record(position: u64) -> Vec<u8> {
    vec![position as u8; 1 + (position as usize * 397) % 1500]
}

fn create(disk: &Simulated) -> Log {
    disk.mount().create_folder(folder()).unwrap();
    Log::create(&disk.mount(), folder(), 0).unwrap()
}

fn append(log: &Log) -> Result<u64> {
    log.append({
        let record = record(log.appended() + 1);
        move |buffer| buffer.extend_from_slice(&record)
    })
}

fn commit(log: &Log) -> Result<()> {
    log.sync(append(log)?)
}

/// Replays, and checks that the records are the right ones, with none left out.
fn replay(disk: &Simulated, after: u64) -> Result<Recovery> {
    let mut last = after;
    let recovery = Recovery::replay(&disk.mount(), folder(), after, |position, bytes| {
        last += 1;
        assert!(position == last && bytes == record(position));
        Ok::<_, Error>(())
    })?;
    assert_eq!(recovery.end(), last);
    Ok(recovery)
}

/// A hundred synced records, left as a crash leaves them.
fn hundred_records() -> Simulated {
    let disk = Simulated::default();
    let log = create(&disk);
    (0..100).for_each(|_| commit(&log).unwrap());
    disk.cut_power();
    disk
}

/// Where the frame of record `position` starts, if each record has its own.
fn offset(position: u64) -> usize {
    (1..position)
        .map(|earlier| 52 + record(earlier).len())
        .sum()
}

fn alter_segments(disk: &Simulated, mut change: impl FnMut(&mut Vec<u8>)) {
    disk.alter(|path, bytes| {
        if path.extension().is_some_and(|extension| extension == "log") {
            change(bytes);
        }
    });
}

#[derive(Default)]
struct Progress {
    acknowledged: u64,
    released: u64,
}

/// Goes through groups, rotations and releases.
fn work(log: &Log, progress: &mut Progress) -> Result<()> {
    for pass in 1..=9 {
        for _ in 0..pass % 3 {
            append(log)?;
        }
        commit(log)?;
        progress.acknowledged = log.appended();
        match pass {
            2 | 5 => drop(log.rotate()?),
            3 | 7 => {
                progress.released = log.appended();
                log.release(progress.released)?;
            }
            8 => log.persist_synced()?,
            _ => {}
        }
    }
    Ok(())
}

#[test]
fn a_fault_at_any_step_loses_no_acknowledged_record() {
    let disk = Simulated::default();
    let log = create(&disk);
    let start = disk.steps();
    work(&log, &mut Progress::default()).unwrap();
    for step in 0..disk.steps() - start {
        for fault in [Fault::Once, Fault::Dead] {
            let (disk, mut progress) = (Simulated::default(), Progress::default());
            let log = create(&disk);
            disk.plan(fault, step);
            assert!(work(&log, &mut progress).is_err());
            for seed in 0..12 {
                let disk = disk.fork();
                match seed {
                    0 => disk.kill(),
                    1 => disk.cut_power(),
                    _ => disk.tear(seed),
                }
                let recovery = replay(&disk, progress.released).unwrap();
                let end = recovery.end();
                assert!(end >= progress.acknowledged, "{fault:?} at step {step}");

                // What recovery has shown once must stay, and nothing else may come back.
                commit(&recovery.resume().unwrap()).unwrap();
                disk.cut_power();
                assert_eq!(replay(&disk, progress.released).unwrap().end(), end + 1);
            }
        }
    }
}

#[test]
fn power_can_fail_at_any_step_of_recovery() {
    for seed in 0..20 {
        let torn = hundred_records();
        let log = replay(&torn, 0).unwrap().resume().unwrap();
        (0..5).for_each(|_| _ = append(&log).unwrap());
        torn.plan(Fault::Dead, 1);
        assert!(log.sync(105).is_err());
        for step in 0.. {
            let disk = torn.fork();
            disk.tear(seed);
            disk.plan(Fault::Dead, step);
            let resumed = replay(&disk, 0).and_then(Recovery::resume).is_ok();
            disk.heal();
            disk.tear(seed + step);
            assert!([100, 105].contains(&replay(&disk, 0).unwrap().end()));
            if resumed {
                break;
            }
        }
    }
}

#[test]
fn any_subset_of_an_unsynced_tail_recovers() {
    let disk = hundred_records();
    let log = replay(&disk, 0).unwrap().resume().unwrap();
    // Written, in three frames, but not synced.
    while log.appended() < 2400 {
        append(&log).unwrap();
        log.spill().unwrap();
    }
    let recover = |seed| {
        let disk = disk.fork();
        disk.tear(seed);
        let recovery = replay(&disk, 0).unwrap();
        let end = recovery.end();
        commit(&recovery.resume().unwrap()).unwrap();
        assert_eq!(replay(&disk, 0).unwrap().end(), end + 1);
        end
    };
    let ends: Vec<u64> = (0..8).map(recover).collect();
    assert_eq!(ends.iter().min(), Some(&100));
    assert!(ends.iter().max() > Some(&100));
}

#[test]
fn nothing_is_acknowledged_behind_a_failed_write_or_sync() {
    for step in [0, 1] {
        let disk = Simulated::default();
        let log = create(&disk);
        commit(&log).unwrap();
        let waiting = [(); 3].map(|()| append(&log).unwrap());
        disk.plan(Fault::Once, step);
        assert!(waiting.iter().all(|&position| log.sync(position).is_err()));
        assert!(log.has_failed() && append(&log).is_err() && log.rotate().is_err());
        assert_eq!(log.synced(), 1);
    }
}

#[test]
fn a_flipped_bit_in_a_synced_record_is_reported_with_its_place() {
    let sound = hundred_records();
    for at in (offset(50)..offset(50) + 60).chain([offset(51) - 1]) {
        let disk = sound.fork();
        alter_segments(&disk, |bytes| bytes[at] ^= 1 << (at % 8));
        let Err(Error::Damaged {
            file,
            offset: found,
            ..
        }) = replay(&disk, 0)
        else {
            panic!("the flip at {at} went unnoticed");
        };
        assert_eq!(file, folder().join("00000000000000000001.log"));
        assert_eq!(found, Some(offset(50) as u64));

        let mut kept = Vec::new();
        let damage = salvage(&disk.mount(), folder(), 0, |position, _| {
            kept.push(position)
        });
        assert!(
            kept.into_iter()
                .eq((1..=100).filter(|&position| position != 50))
        );
        assert_eq!(damage.len(), 1);
    }
}

#[test]
fn the_last_record_is_protected_once_the_head_records_it_as_synced() {
    let disk = hundred_records();
    replay(&disk, 0)
        .unwrap()
        .resume()
        .unwrap()
        .persist_synced()
        .unwrap();
    alter_segments(&disk, |bytes| bytes[offset(101) - 1] ^= 1);
    assert!(matches!(replay(&disk, 0), Err(Error::Damaged { .. })));
}

#[test]
fn a_segment_that_is_cut_on_a_record_boundary_is_noticed() {
    let sound = hundred_records();
    for position in 3..=100 {
        let disk = sound.fork();
        alter_segments(&disk, |bytes| bytes.truncate(offset(position)));
        assert!(
            matches!(replay(&disk, 0), Err(Error::Damaged { .. })),
            "{position}"
        );
    }
}

#[test]
fn a_missing_file_is_noticed() {
    let sound = Simulated::default();
    let log = create(&sound);
    for _ in 0..3 {
        commit(&log).unwrap();
        log.rotate().unwrap();
    }
    assert_eq!(sound.files().len(), 5);
    for (path, _) in sound.files() {
        let disk = sound.fork();
        disk.mount().remove(&path).unwrap();
        assert!(matches!(replay(&disk, 0), Err(Error::Damaged { file, .. }) if file == path));
    }
}

#[test]
fn a_durable_commit_is_one_write_and_one_sync_and_a_group_shares_them() {
    let disk = Simulated::default();
    let log = create(&disk);
    // Now and then a commit also writes the zeros that later ones overwrite.
    (0..100).for_each(|_| commit(&log).unwrap());
    let size = disk.mount().size(folder()).unwrap();
    while disk.mount().size(folder()).unwrap() == size {
        commit(&log).unwrap();
    }
    for group in [1, 1, 16, 50] {
        let start = disk.steps();
        let positions: Vec<u64> = (0..group).map(|_| append(&log).unwrap()).collect();
        positions
            .iter()
            .for_each(|&position| log.sync(position).unwrap());
        assert_eq!(disk.steps() - start, 2);
    }
}
