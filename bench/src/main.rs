//! Measures Quorate beside its peers. `docs/benchmarks.md` has the method and the results.

mod chart;
mod cluster;
mod data;
mod local;
mod machine;
mod report;
mod timing;

use std::path::PathBuf;
use std::process::ExitCode;
use std::time::Duration;

use clap::{Args, Parser};

type Result<T = ()> = std::result::Result<T, Box<dyn std::error::Error + Send + Sync>>;

/// Measures Quorate beside its peers
#[derive(Parser)]
enum Command {
    /// One machine: beside sled, redb, fjall, LMDB and RocksDB
    Local(Settings),
    /// Processes on loopback: beside three members of etcd
    Cluster(Settings),
    /// Draw the output of --json, given on standard input, as SVG
    Chart,
    #[command(hide = true)]
    Worker(local::Worker),
    #[command(hide = true)]
    Node { folder: PathBuf },
}

#[derive(Args)]
struct Settings {
    /// The rows to measure [default: all]
    rows: Vec<String>,
    /// Print one JSON object a line instead of a table
    #[arg(long)]
    json: bool,
    /// Each figure is the median of this many rounds
    #[arg(long, default_value_t = 3, value_parser = clap::value_parser!(u32).range(1..))]
    rounds: u32,
    /// How long each timed phase lasts
    #[arg(long = "seconds", default_value = "2", value_parser = parse_seconds)]
    phase: Duration,
    /// Only these peers, or "none" [default: all that a row names]
    #[arg(long, value_delimiter = ',')]
    peers: Option<Vec<String>>,
    /// Where the data goes; it must be on a real disk
    #[arg(long, default_value = concat!(env!("CARGO_MANIFEST_DIR"), "/target"))]
    dir: PathBuf,
}

impl Settings {
    /// Refuses the names of rows and peers that this command does not have.
    fn check(&self, rows: &[&str], peers: &[&str]) -> Result {
        if let Some(row) = self.rows.iter().find(|row| !rows.contains(&row.as_str())) {
            return Err(format!("there is no row {row}, only {}", rows.join(", ")).into());
        }
        let mut named = self.peers.iter().flatten();
        match named.find(|peer| *peer != "none" && !peers.contains(&peer.as_str())) {
            Some(peer) => Err(format!("there is no peer {peer}, only {}", peers.join(", ")).into()),
            None => Ok(()),
        }
    }

    fn wants_row(&self, name: &str) -> bool {
        self.rows.is_empty() || self.rows.iter().any(|row| row == name)
    }

    fn wants_peer(&self, name: &str) -> bool {
        self.peers
            .as_ref()
            .is_none_or(|peers| peers.iter().any(|peer| peer == name))
    }

    fn new_folder(&self) -> Result<tempfile::TempDir> {
        std::fs::create_dir_all(&self.dir)?;
        Ok(tempfile::Builder::new()
            .prefix("data-")
            .tempdir_in(&self.dir)?)
    }
}

fn parse_seconds(text: &str) -> Result<Duration> {
    Ok(Duration::try_from_secs_f64(text.parse()?)?)
}

fn main() -> ExitCode {
    let ended = match Command::parse() {
        Command::Local(settings) => {
            local::run(&settings).and_then(|report| report.print(settings.json))
        }
        Command::Cluster(settings) => {
            cluster::run(&settings).and_then(|report| report.print(settings.json))
        }
        Command::Chart => chart::draw(),
        Command::Worker(worker) => worker.run(),
        Command::Node { folder } => cluster::serve(&folder),
    };
    match ended {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("quorate-bench: {error}");
            ExitCode::FAILURE
        }
    }
}
