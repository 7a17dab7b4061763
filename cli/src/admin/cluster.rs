//! `quorate cluster`: creating a cluster's folders, redirecting them, backups and upgrades.

use std::path::PathBuf;

use clap::{Args, Subcommand};
use quorate::{Certificate, ClusterConfig};

use super::backup::{Backup, Restore};
use super::upgrade::Upgrade;
use crate::failure::{Failure, Outcome};
use crate::options::Options;
use crate::output::{count, note};

const DEFAULT_BASE_PORT: u16 = 7401;
/// The names that [`ClusterConfig::init`] documents.
pub(crate) const AUTHORITY_FOLDER: &str = "authority";
const ADMINISTRATOR_FILE: &str = "admin.toml";

#[derive(Subcommand)]
pub(crate) enum Command {
    Init(Init),
    Backup(Backup),
    Restore(Restore),
    Redirect(Redirect),
    Upgrade(Upgrade),
}

impl Command {
    pub(crate) fn run(self, options: &Options) -> Outcome {
        match self {
            Self::Init(init) => init.run(),
            Self::Backup(backup) => backup.run(options),
            Self::Restore(restore) => restore.run(options),
            Self::Redirect(redirect) => redirect.run(),
            Self::Upgrade(upgrade) => upgrade.run(options),
        }
    }
}

/// Write a new cluster's authority, administrator's credential and node folders
#[derive(Args)]
#[command(after_help = "Examples:
  quorate cluster init cluster --nodes 3
  quorate cluster init cluster --node n1=db1:7400 --node n2=db2:7400 --node n3=db3:7400")]
pub(crate) struct Init {
    /// Where to write authority/, admin.toml and a folder for each node
    dir: PathBuf,
    /// Make N nodes on this machine, n1 to nN
    #[arg(
        long,
        value_name = "N",
        required_unless_present = "node",
        conflicts_with = "node"
    )]
    #[arg(value_parser = clap::value_parser!(u16).range(1..=64))]
    nodes: Option<u16>,
    /// The first of their ports on 127.0.0.1 [default: 7401]
    #[arg(long, value_name = "PORT", conflicts_with = "node")]
    base_port: Option<u16>,
    /// A node, and the address at which the others reach it
    #[arg(long, value_name = "NAME=HOST:PORT", value_parser = pair)]
    node: Vec<(String, String)>,
    /// Vote without a majority ever being online together
    #[arg(long)]
    epidemic: bool,
}

impl Init {
    fn run(self) -> Outcome {
        let mut nodes = self.node;
        for index in 0..self.nodes.unwrap_or(0) {
            let port = self
                .base_port
                .unwrap_or(DEFAULT_BASE_PORT)
                .checked_add(index);
            let port =
                port.ok_or_else(|| Failure::usage("the last node's port would be above 65535"))?;
            nodes.push((format!("n{}", index + 1), format!("127.0.0.1:{port}")));
        }
        let add =
            |config: ClusterConfig, (name, address): &(String, String)| config.node(name, address);
        nodes
            .iter()
            .fold(ClusterConfig::new(), add)
            .epidemic(self.epidemic)
            .init(&self.dir)?;

        let path = |name: &str| self.dir.join(name).display().to_string();
        note(format!(
            "Created a cluster of {}. Start each:",
            count(nodes.len() as u64, "node")
        ));
        for (name, _) in &nodes {
            note(format!("  quorate serve {}", path(name)));
        }
        note(format!(
            "Then try:\n  quorate status --cluster {}",
            path(ADMINISTRATOR_FILE)
        ));
        note(format!(
            "Keep {} offline: whoever has it owns the cluster.",
            path(AUTHORITY_FOLDER)
        ));
        Ok(())
    }
}

/// Point node folders and credential files at members' new addresses, without the cluster
///
/// For when members have moved and cannot find each other to vote on `member address`. A node that
/// listened on an old address listens on the new one from its next start.
#[derive(Args)]
#[command(after_help = "Example:
  quorate cluster redirect n1 admin.toml --map db1:7400=new1:7400 --map db2:7400=new2:7400")]
pub(crate) struct Redirect {
    /// Node folders and credential files
    #[arg(required = true, value_name = "PATH")]
    paths: Vec<PathBuf>,
    /// An address in the catalog, and the one to use in its place
    #[arg(long, required = true, value_name = "OLD=NEW", value_parser = pair)]
    map: Vec<(String, String)>,
}

impl Redirect {
    fn run(self) -> Outcome {
        // Every path is read first, so that a wrong one changes nothing.
        let holders = self.paths.iter().map(Certificate::held_by);
        let holders = holders.collect::<quorate::Result<Vec<_>>>()?;
        for (path, holder) in self.paths.iter().zip(holders) {
            if let Some(listen) = quorate::redirect(path, &self.map)? {
                let name = holder.name();
                note(format!("{name} listens on {listen} from its next start."));
            }
        }
        Ok(())
    }
}

fn pair(text: &str) -> Result<(String, String), &'static str> {
    let (left, right) = text.split_once('=').ok_or("it has no '='")?;
    Ok((left.to_owned(), right.to_owned()))
}
