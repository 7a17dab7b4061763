//! The rows of one machine. Each store does each round in a process of its own, in turn, so that
//! none has another's threads or memory.

mod stores;
mod work;

use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::time::Duration;

use clap::{Args, ValueEnum};

use crate::report::{OURS, Report, Unit};
use crate::{Result, Settings, machine};

const STORES: &[&str] = &["sled", "redb", "fjall", "lmdb", "rocksdb"];

/// Each row, with the job that measures it and the peers that it is held against.
const ROWS: [(&str, Job, &[&str]); 8] = [
    ("durable_1", Job::Durable1, &["bare"]),
    ("durable_16", Job::Durable16, STORES),
    ("load", Job::Million, STORES),
    ("read_warm", Job::Million, STORES),
    ("scan", Job::Million, &["sled", "fjall", "rocksdb"]),
    ("ycsb_a", Job::Million, STORES),
    ("disk", Job::Overwrite, STORES),
    ("read_10m", Job::ReadTenMillion, &["fjall", "rocksdb"]),
];

/// The work of one process. The rows of one job share its data.
#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum Job {
    Durable1,
    Durable16,
    Million,
    Overwrite,
    LoadTenMillion,
    ReadTenMillion,
}

/// Does one job and prints a line for each figure: its name, unit and value.
#[derive(Args)]
pub struct Worker {
    job: Job,
    store: String,
    folder: PathBuf,
    #[arg(value_parser = crate::parse_seconds)]
    phase: Duration,
    rows: Vec<String>,
}

pub fn run(settings: &Settings) -> Result<Report> {
    settings.check(&ROWS.map(|row| row.0), &[STORES, &["bare"]].concat())?;
    let mut report = Report::default();
    for &job in Job::value_variants() {
        let mut workers = Vec::new();
        for &store in [OURS, "bare"].iter().chain(STORES) {
            let takes_part = |peers: &[&str]| {
                store == OURS || (peers.contains(&store) && settings.wants_peer(store))
            };
            let rows = ROWS
                .iter()
                .filter(|row| row.1 == job && settings.wants_row(row.0) && takes_part(row.2));
            let rows: Vec<_> = rows.map(|row| row.0).collect();
            if !rows.is_empty() {
                stores::check_installed(store)?;
                workers.push((store, rows, settings.new_folder()?));
            }
        }
        let mut run = |job, store, rows: &[&str], folder: &Path| {
            run_worker(job, store, rows, folder, settings, &mut report)
        };
        if job == Job::ReadTenMillion {
            for (store, rows, folder) in &workers {
                run(Job::LoadTenMillion, store, rows, folder.path())?;
            }
        }
        for _ in 0..settings.rounds {
            for (store, rows, folder) in &mut workers {
                run(job, store, rows, folder.path())?;
                if job != Job::ReadTenMillion {
                    *folder = settings.new_folder()?;
                }
            }
        }
    }
    Ok(report)
}

fn run_worker(
    job: Job,
    store: &str,
    rows: &[&str],
    folder: &Path,
    settings: &Settings,
    report: &mut Report,
) -> Result {
    machine::sync_disks()?;
    let job = job.to_possible_value().expect("no job is hidden");
    let output = Command::new(std::env::current_exe()?)
        .args(["worker", job.get_name(), store])
        .arg(folder)
        .arg(settings.phase.as_secs_f64().to_string())
        .args(rows)
        .stderr(Stdio::inherit())
        .output()?;
    if !output.status.success() {
        return Err(format!("{store} failed at {}: {}", rows.join(", "), output.status).into());
    }
    for line in String::from_utf8(output.stdout)?.lines() {
        let (name, symbol, figure): (String, String, f64) = serde_json::from_str(line)?;
        let unit = Unit::ALL.into_iter().find(|unit| unit.symbol() == symbol);
        report.add(store, &name, unit.ok_or("an unknown unit")?, figure);
    }
    Ok(())
}
