//! Writes a log through faults and power cuts, and then damages its files.
//!
//! After a power cut, recovery must return every synced record. After damage, it must return an
//! error or else the same records: never a wrong one, and never a shorter history.
#![no_main]

use std::path::Path;

use quorate_wal::disk::{Fault, Simulated};
use quorate_wal::{Error, Log, Recovery, Result, salvage};

const FOLDER: &str = "/log";

struct Run {
    disk: Simulated,
    log: Log,
    /// The record at position `n` is at index `n - 1`.
    records: Vec<Vec<u8>>,
    released: u64,
}

impl Run {
    fn replay(&self) -> Result<Recovery> {
        let mut next = self.released + 1;
        let (disk, folder) = (self.disk.mount(), Path::new(FOLDER));
        Recovery::replay(&disk, folder, self.released, |position, record| {
            assert!(position == next && record == self.records[position as usize - 1]);
            next += 1;
            Ok::<_, Error>(())
        })
    }

    fn crash(&mut self, seed: u8) {
        self.disk.heal();
        match seed {
            0 => self.disk.kill(),
            _ => self.disk.tear(seed.into()),
        }
        let recovery = self.replay().expect("a crash is no damage");
        assert!(
            recovery.end() >= self.log.synced(),
            "a synced record is lost"
        );
        self.records.truncate(recovery.end() as usize);
        self.log = recovery.resume().unwrap();
    }

    /// Errors are the planned faults. What they may cost is checked at the next crash.
    fn step(&mut self, action: u8, argument: u8) -> Result<()> {
        match action % 12 {
            0..=3 => {
                let record = vec![action; usize::from(argument) * usize::from(action / 16)];
                self.log
                    .append(|buffer| buffer.extend_from_slice(&record))?;
                self.records.push(record);
            }
            4..=6 => self.log.sync(self.log.appended())?,
            7 => drop(self.log.rotate()?),
            8 => {
                self.released = self
                    .log
                    .synced()
                    .saturating_sub(argument.into())
                    .max(self.released);
                self.log.release(self.released)?;
            }
            9 => self.log.persist_synced()?,
            10 => {
                let fault = [Fault::Once, Fault::Full, Fault::Dead][usize::from(argument % 3)];
                self.disk.plan(fault, (argument / 16).into());
            }
            _ => self.crash(argument),
        }
        Ok(())
    }

    fn damage(&self, [file, kind, high, low, byte]: [u8; 5]) {
        let files = self.disk.files();
        let target = &files[usize::from(file) % files.len()].0;
        self.disk.alter(|path, bytes| {
            if path != target || bytes.is_empty() {
                return;
            }
            let at = usize::from(u16::from_be_bytes([high, low])) % bytes.len();
            let end = bytes.len().min(at + usize::from(byte));
            match kind % 5 {
                0 => bytes[at] ^= byte,
                1 => bytes.truncate(at),
                2 => bytes[at..end].fill(0),
                3 => bytes.copy_within(..end - at, at),
                _ => bytes.extend_from_within(at..),
            }
        });
    }
}

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let Some((damage, script)) = bytes.split_first_chunk::<10>() else {
        return;
    };
    let (disk, folder) = (Simulated::default(), Path::new(FOLDER));
    disk.mount().create_folder(folder).unwrap();
    let mut run = Run {
        log: Log::create(&disk.mount(), folder, 0).unwrap(),
        disk,
        records: Vec::new(),
        released: 0,
    };
    for &[action, argument] in script.as_chunks().0 {
        let _ = run.step(action, argument);
    }
    run.crash(1);
    run.log.persist_synced().unwrap();

    damage
        .as_chunks()
        .0
        .iter()
        .for_each(|&damage| run.damage(damage));
    match run.replay() {
        Ok(recovery) => assert_eq!(recovery.end(), run.records.len() as u64),
        Err(error) => assert!(matches!(error, Error::Damaged { .. })),
    }
    let mut salvaged = 0;
    let losses = salvage(
        &run.disk.mount(),
        folder,
        run.released,
        |position, record| {
            assert!(record == run.records[position as usize - 1]);
            salvaged += 1;
        },
    );
    assert!(run.released + salvaged == run.records.len() as u64 || !losses.is_empty());
});
