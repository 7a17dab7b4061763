//! The replicated rows. Every round starts a new cluster of real processes on loopback: ours, then
//! three members of etcd.

mod etcd;
mod ours;
mod processes;
mod work;

use std::path::Path;

pub use self::ours::serve;
use self::processes::Processes;
use self::work::Work;
use crate::data::Key;
use crate::report::{OURS, Report};
use crate::{Result, Settings, machine};

const ETCD: &str = "etcd";

struct Row {
    name: &'static str,
    work: Work,
    callers: u64,
    value_bytes: usize,
    /// How many nodes we run. etcd always has three.
    nodes: usize,
    keyspace: Keyspace,
}

#[derive(Clone, Copy)]
enum Keyspace {
    Default,
    Voting,
    Secret,
    Causal,
}

const PUT_256: Row = Row {
    name: "put_256",
    work: Work::Put,
    callers: 256,
    value_bytes: 256,
    nodes: 3,
    keyspace: Keyspace::Default,
};

const ROWS: [Row; 9] = [
    Row {
        name: "put_latency",
        callers: 1,
        ..PUT_256
    },
    PUT_256,
    Row {
        name: "get_64",
        work: Work::Get,
        callers: 64,
        ..PUT_256
    },
    Row {
        name: "put_1mib",
        callers: 4,
        value_bytes: 1 << 20,
        ..PUT_256
    },
    Row {
        name: "voting_txn",
        work: Work::Transact,
        callers: 64,
        nodes: 4,
        keyspace: Keyspace::Voting,
        ..PUT_256
    },
    Row {
        name: "secret_put_256",
        nodes: 5,
        keyspace: Keyspace::Secret,
        ..PUT_256
    },
    Row {
        name: "causal_put_256",
        nodes: 4,
        keyspace: Keyspace::Causal,
        ..PUT_256
    },
    Row {
        name: "put_256_on_9",
        nodes: 9,
        ..PUT_256
    },
    Row {
        name: "kill_pause",
        work: Work::PutThroughKills,
        callers: 4,
        ..PUT_256
    },
];

/// A client of either system. All callers of a row share one, and its connections.
trait Client: Clone + Sized + 'static {
    /// Starts a cluster in `folder`, and connects to it.
    async fn start(row: &Row, folder: &Path) -> Result<(Processes, Self)>;
    async fn put(&self, key: Key, value: Vec<u8>) -> Result;
    async fn get(&self, key: Key) -> Result<Option<impl AsRef<[u8]>>>;
    /// Reads the key, and writes `value` unless the key has changed since. Returns what it read.
    async fn replace(&self, key: Key, value: Vec<u8>) -> Result<Option<impl AsRef<[u8]>>>;
}

pub fn run(settings: &Settings) -> Result<Report> {
    settings.check(&ROWS.map(|row| row.name), &[ETCD])?;
    if settings.wants_peer(ETCD) {
        etcd::check_installed()?;
    }
    let mut report = Report::default();
    for row in ROWS.iter().filter(|row| settings.wants_row(row.name)) {
        for _ in 0..settings.rounds {
            measure::<ours::Ours>(OURS, row, settings, &mut report)?;
            if settings.wants_peer(ETCD) {
                measure::<etcd::Etcd>(ETCD, row, settings, &mut report)?;
            }
        }
    }
    Ok(report)
}

fn measure<C: Client>(system: &str, row: &Row, settings: &Settings, report: &mut Report) -> Result {
    let folder = settings.new_folder()?;
    machine::sync_disks()?;
    let runtime = tokio::runtime::Builder::new_current_thread()
        .enable_all()
        .build()?;
    let figures = tokio::task::LocalSet::new().block_on(&runtime, async {
        let (mut processes, client) = C::start(row, folder.path()).await?;
        work::run(row, settings.phase, &client, &mut processes).await
    });
    for (suffix, unit, figure) in
        figures.map_err(|error| format!("{system} failed at {}: {error}", row.name))?
    {
        report.add(system, &format!("{}{suffix}", row.name), unit, figure);
    }
    Ok(())
}
