//! A writer in a process of its own, and the check of what it leaves when it is stopped.
//!
//! Each thread makes numbered batches in its own keyspace. A batch's writes follow from its number,
//! so the number that survives fixes all that the keyspace must hold.

use std::cell::Cell;
use std::collections::BTreeMap;
use std::io::{BufRead, BufReader};
use std::path::Path;
use std::time::{Duration, UNIX_EPOCH};

use quorate_engine::{Batch, Config, Db, Keyspace, Result, StoreKind};

use crate::support::{child, noise, role, setting, small};

const THREADS: usize = 3;

pub(super) struct Workload<'a> {
    path: &'a Path,
    store: StoreKind,
    /// Acknowledge buffered batches too, as a planted bug.
    pub lying: bool,
    acknowledged: [u64; THREADS],
}

/// `QUORATE_SCALE` multiplies the rows of a batch, of a checkpoint and of the database.
fn scale() -> u16 {
    setting("QUORATE_SCALE").map_or(1, |scale| scale as u16)
}

fn config(path: impl AsRef<Path>, store: StoreKind) -> Config {
    small(path, store).memtable_bytes(usize::from(scale()) << 15)
}

/// The keys that batch `number` sets, or removes if `false`.
fn writes(number: u64) -> impl Iterator<Item = ([u8; 3], bool)> {
    let choice = number.wrapping_mul(0x9E37_79B9_7F4A_7C15).to_be_bytes();
    (0..scale())
        .map(u16::to_be_bytes)
        .flat_map(move |[high, low]| {
            [0, 1, 2, 3].map(|index| ([high, low, choice[index]], index < 3))
        })
}

fn value(number: u64, key: [u8; 3]) -> Vec<u8> {
    let words = match key {
        // So large that its segment of the log is kept.
        [0, 0, 0] => 40_000,
        [_, 0, low] if low.is_multiple_of(32) => 1100,
        _ => 25,
    };
    number.to_be_bytes().repeat(words)
}

fn now_us() -> u64 {
    UNIX_EPOCH.elapsed().unwrap().as_micros() as u64
}

fn last_number(keyspace: &Keyspace) -> Result<u64> {
    let stored = keyspace.get("number")?;
    Ok(stored.map_or(0, |bytes| u64::from_be_bytes(bytes[..].try_into().unwrap())))
}

/// In the writer's process this writes until a call fails, and returns `true`.
pub(super) fn be_the_writer() -> bool {
    let Some(role) = role() else { return false };
    let [store, lying, path] = role.splitn(3, ' ').collect::<Vec<_>>()[..] else {
        panic!("{role} is no role");
    };
    let db = config(path, store.parse().unwrap()).open().unwrap();
    let write = |thread: usize| -> Result<()> {
        let keyspace = db.keyspace(&thread.to_string())?;
        for number in last_number(&keyspace)? + 1.. {
            let mut batch = Batch::new();
            for (key, set) in writes(number) {
                match set {
                    true => batch.insert(key, value(number, key)),
                    false => batch.remove(key),
                };
            }
            batch.insert("number", number.to_be_bytes());
            let synced = number % 4 == 0 && lying == "false";
            if synced {
                keyspace.clone()
            } else {
                keyspace.buffered()
            }
            .apply_batch(batch)?;
            if synced || lying == "true" {
                println!("acknowledged {thread} {number} {}", now_us());
            }
            if thread == 0 && number % 100 == 0 {
                db.compact()?;
            }
        }
        Ok(())
    };
    std::thread::scope(|scope| {
        (0..THREADS).for_each(|thread| drop(scope.spawn(move || write(thread))))
    });
    true
}

impl<'a> Workload<'a> {
    pub(super) fn new(path: &'a Path, store: StoreKind) -> Self {
        Self {
            path,
            store,
            lying: false,
            acknowledged: [0; THREADS],
        }
    }

    /// Starts the writer, lets it get some way, calls `disaster`, and kills it.
    pub(super) fn run(&mut self, seed: u64, disaster: impl FnOnce()) {
        let role = format!("{} {} {}", self.store, self.lying, self.path.display());
        let mut writer = child(&role)
            .stderr(std::process::Stdio::null())
            .spawn()
            .unwrap();
        let lines = BufReader::new(writer.stdout.take().unwrap()).lines();
        let end_us = Cell::new(u64::MAX);
        let mut acknowledgements = lines.filter_map(|line| {
            let line = line.unwrap();
            let words = line.strip_prefix("acknowledged ")?.split(' ');
            let [thread, number, time_us] = words.flat_map(str::parse).collect::<Vec<u64>>()[..]
            else {
                return None;
            };
            (time_us < end_us.get()).then(|| self.acknowledged[thread as usize] = number)
        });
        // One run in eight is stopped early, while it creates or recovers the database.
        let choice = noise(seed, 3);
        let wanted = if choice[0] < 32 {
            0
        } else {
            usize::from(choice[1]) / 4
        };
        assert_eq!(acknowledgements.by_ref().take(wanted).count(), wanted);
        std::thread::sleep(Duration::from_micros(u64::from(choice[2]) * 60));
        // Without power no one could acknowledge, but ext4 may still pass a sync that it cuts off.
        end_us.set(now_us());
        disaster();
        writer.kill().unwrap();
        writer.wait().unwrap();
        acknowledgements.for_each(drop);
    }

    /// Fails unless each keyspace holds a whole number of batches, with all acknowledged ones.
    pub(super) fn verify(&mut self) -> Result<(), String> {
        let config = config(self.path, self.store);
        let db = config.open().map_err(|error| error.to_string())?;
        (0..THREADS).try_for_each(|thread| match self.verify_thread(&db, thread) {
            Ok(None) => Ok(()),
            Ok(Some(finding)) => Err(finding),
            Err(error) => Err(error.to_string()),
        })
    }

    fn verify_thread(&mut self, db: &Db, thread: usize) -> Result<Option<String>> {
        let keyspace = db.keyspace(&thread.to_string())?;
        let (last, acknowledged) = (last_number(&keyspace)?, self.acknowledged[thread]);
        if last < acknowledged {
            return Ok(Some(format!(
                "batch {acknowledged} was acknowledged, but {last} is the last"
            )));
        }
        self.acknowledged[thread] = last;
        let mut setters = BTreeMap::new();
        for number in 1..=last {
            setters.extend(writes(number).map(|(key, set)| (key, set.then_some(number))));
        }
        let expected = setters
            .into_iter()
            .filter_map(|(key, number)| Some((key.to_vec(), value(number?, key))));
        let found = keyspace.iter().collect::<Result<Vec<_>>>()?;
        let found = found.into_iter().filter(|(key, _)| key != "number");
        let whole = found
            .map(|(key, value)| (key.to_vec(), value.to_vec()))
            .eq(expected);
        Ok((!whole).then(|| format!("the rows are not those of batches 1 to {last}")))
    }

    pub(super) fn batches(&self) -> u64 {
        self.acknowledged.iter().sum()
    }
}
