//! The workloads, which are the same for every store.

use std::sync::Barrier;
use std::time::{Duration, Instant};
use std::{process, thread};

use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};
use rand_distr::Zipf;

use super::stores::{self, Durability, Store};
use super::{Job, Worker};
use crate::data::{self, Key};
use crate::report::Unit;
use crate::timing::Timing;
use crate::{Result, machine};

const KEYS: u64 = 1_000_000;
const VALUE_BYTES: usize = 100;
const BATCH_KEYS: u64 = 1000;
const SCAN_KEYS: usize = 50;
/// Reading the clock costs as much as a tenth of a fast read, so only a sample is timed.
const TIMED_EVERY: u64 = 16;

pub type Value = [u8; VALUE_BYTES];

impl Worker {
    pub fn run(&self) -> Result {
        let durability = match self.job {
            Job::Durable1 | Job::Durable16 => Durability::Synced,
            _ => Durability::Buffered,
        };
        let opened = stores::open(&self.store, &self.folder, durability)?;
        let store = &*opened;
        match self.job {
            Job::Durable1 => report_rate("durable_1", self.durable(store, 1)?),
            Job::Durable16 => report_rate("durable_16", self.durable(store, 16)?),
            Job::Million => self.million(store)?,
            Job::Overwrite => {
                for generation in 0..3 {
                    load(store, KEYS, generation)?;
                }
                machine::wait_until_idle()?;
                (0..KEYS)
                    .step_by(97)
                    .try_for_each(|number| read(store, number, 2))?;
                drop(opened);
                report("disk", Unit::Mebibytes, machine::disk_mib(&self.folder)?);
            }
            Job::LoadTenMillion => {
                report("load_10m", Unit::PerSecond, load(store, 10 * KEYS, 0)?);
                machine::wait_until_idle()?;
                report_memory("load_10m_memory")?;
            }
            Job::ReadTenMillion => {
                // Enough to fill the cache with blocks several times over.
                (0..KEYS / 4).try_for_each(|number| read(store, number, 0))?;
                machine::wait_until_idle()?;
                report_rate("read_10m", self.random_reads(store, 10 * KEYS)?);
                report_memory("read_10m_memory")?;
            }
        }
        Ok(())
    }

    fn durable(&self, store: &dyn Store, threads: u64) -> Result<Timing> {
        let timing = timed(threads, self.phase, |thread, step, _| {
            let number = step * threads + thread;
            store.put(&data::key(number), &value(number, 0))
        })?;
        if self.store != "bare" {
            (0..threads).try_for_each(|number| read(store, number, 0))?;
        }
        Ok(timing)
    }

    fn million(&self, store: &dyn Store) -> Result {
        let wants = |name| self.rows.iter().any(|row| row == name);
        let loaded = load(store, KEYS, 0)?;
        if wants("load") {
            report("load", Unit::PerSecond, loaded);
        }
        if self.rows == ["load"] {
            return (0..KEYS)
                .step_by(97)
                .try_for_each(|number| read(store, number, 0));
        }
        machine::wait_until_idle()?;
        (0..KEYS).try_for_each(|number| read(store, number, 0))?;
        if wants("read_warm") {
            report_rate("read_warm", self.random_reads(store, KEYS)?);
            report_memory("read_warm_memory")?;
        }
        if wants("scan") {
            report_rate("scan", self.scans(store)?);
        }
        if wants("ycsb_a") {
            report_rate("ycsb_a", self.reads_and_updates(store)?);
        }
        Ok(())
    }

    fn random_reads(&self, store: &dyn Store, keys: u64) -> Result<Timing> {
        timed(1, self.phase, |_, _, random| {
            read(store, random.random_range(0..keys), 0)
        })
    }

    fn scans(&self, store: &dyn Store) -> Result<Timing> {
        let mut in_order: Vec<u64> = (0..KEYS).collect();
        in_order.sort_unstable_by_key(|&number| data::scatter(number));
        timed(1, self.phase, |_, _, random| {
            let first = random.random_range(0..in_order.len() - SCAN_KEYS);
            let mut expected = in_order[first..][..SCAN_KEYS].iter();
            store.scan(
                &data::key(in_order[first]),
                SCAN_KEYS,
                &mut |key, value| match expected.next() {
                    Some(&number) if key == data::key(number) => {
                        data::check_generation(Some(value), VALUE_BYTES, number, 0)
                    }
                    _ => Err("a scan gave a wrong key".into()),
                },
            )?;
            expected
                .next()
                .map_or(Ok(()), |_| Err("a scan ended early".into()))
        })
    }

    fn reads_and_updates(&self, store: &dyn Store) -> Result<Timing> {
        let popularity = Zipf::new(KEYS as f64, 0.99)?;
        timed(2, self.phase, |_, step, random| {
            let number = random.sample(popularity) as u64 - 1;
            if random.random() {
                return store.put(&data::key(number), &value(number, step as u32));
            }
            store.get(&data::key(number), &|found| {
                data::check(found, VALUE_BYTES, number).map(drop)
            })
        })
    }
}

/// Keys a second, with the one sync at the end.
fn load(store: &dyn Store, keys: u64, generation: u32) -> Result<f64> {
    let start = Instant::now();
    let mut batch: Vec<(Key, Value)> = Vec::new();
    for first in (0..keys).step_by(BATCH_KEYS as usize) {
        batch.clear();
        batch.extend(
            (first..first + BATCH_KEYS)
                .map(|number| (data::key(number), value(number, generation))),
        );
        store.put_batch(&batch)?;
    }
    store.sync()?;
    Ok(keys as f64 / start.elapsed().as_secs_f64())
}

fn value(number: u64, generation: u32) -> Value {
    let mut value = [0; VALUE_BYTES];
    data::fill(&mut value, number, generation);
    value
}

fn read(store: &dyn Store, number: u64, generation: u32) -> Result {
    store.get(&data::key(number), &|found| {
        data::check_generation(found, VALUE_BYTES, number, generation)
    })
}

/// Repeats `operation(thread, step, random)` on each thread until the phase is over.
fn timed(
    threads: u64,
    phase: Duration,
    operation: impl Fn(u64, u64, &mut SmallRng) -> Result + Sync,
) -> Result<Timing> {
    let barrier = Barrier::new(threads as usize);
    let work = |thread| -> Result<Timing> {
        let (mut random, mut timing) = (SmallRng::seed_from_u64(thread), Timing::default());
        barrier.wait();
        let start = Instant::now();
        while timing.elapsed < phase {
            for step in 1..TIMED_EVERY {
                operation(thread, timing.operations + step, &mut random)?;
            }
            let before = start.elapsed();
            operation(thread, timing.operations, &mut random)?;
            timing.elapsed = start.elapsed();
            timing.latencies.push(timing.elapsed - before);
            timing.operations += TIMED_EVERY;
        }
        Ok(timing)
    };
    thread::scope(|scope| {
        let running: Vec<_> = (0..threads)
            .map(|thread| scope.spawn(move || work(thread)))
            .collect();
        let mut total = Timing::default();
        for thread in running {
            total.merge(thread.join().map_err(|_| "a thread panicked")??);
        }
        Ok(total)
    })
}

fn report_rate(name: &str, mut timing: Timing) {
    report(name, Unit::PerSecond, timing.per_second());
    report(
        &format!("{name}_p99"),
        Unit::Milliseconds,
        timing.latency_ms(0.99),
    );
}

fn report_memory(name: &str) -> Result {
    report(
        name,
        Unit::Mebibytes,
        machine::peak_memory_mib(process::id())?,
    );
    Ok(())
}

fn report(name: &str, unit: Unit, figure: f64) {
    println!("{}", serde_json::json!([name, unit.symbol(), figure]));
}
